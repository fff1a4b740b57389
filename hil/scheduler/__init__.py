"""Move, settle, check, sound, store. Knows only the device protocols and a clock."""
