"""What the package raises for input that it cannot use."""


class DataError(ValueError):
    """The arrays, file or arguments given cannot be used. The message names the cause."""
