"""Bench and campaign files."""
