"""The SQLite file in which a run is kept."""
