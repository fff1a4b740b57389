"""The simulated air, and the radios on it."""
