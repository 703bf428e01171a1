"""The errors that users meet."""


class FlexcosimError(Exception):
    """The base of both errors below."""


class InputError(FlexcosimError, ValueError):
    """A scenario, a file or an argument is wrong. The command exits with 2."""


class RunError(FlexcosimError, RuntimeError):
    """Valid input led to a problem that could not be solved or saved. The command exits with 1."""
