"""The errors that users are meant to read."""


class InputError(ValueError):
    """Bad usage, config or input. The message names the cause; commands exit with 2."""


class RunError(RuntimeError):
    """Good input, but the job could not be done. Commands exit with 1."""
