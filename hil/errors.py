"""What `hil` raises. The command line turns each into one message and an exit code."""


class InputError(ValueError):
    """A file, key or argument cannot be used. Nothing has moved. Exit code 2."""


class RunError(RuntimeError):
    """The work failed while under way. Exit code 1."""
