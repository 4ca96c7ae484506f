"""The two ways a run ends badly. Each message is complete enough to print as it is."""


class InputError(ValueError):
    """Something the user supplied is wrong. The message names the file, place and cause."""


class RunError(RuntimeError):
    """The input was sound, but the run could not reach a result."""
