"""The live page of a run. It only reads the store, from a process of its own."""
