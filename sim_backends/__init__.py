"""The simulated world, its in-process devices and its wire-level emulators.

Nothing here is public: `--backend sim`, `--backend emulated` and the `[sim]` table are the way in.
"""
