"""The errors this package raises on purpose, and its warning about old names."""

import inspect
import warnings


class GroundStateError(Exception):
    """Base class of every error below."""


class InputError(GroundStateError, ValueError):
    """A file, model or option that cannot be used. The message gives the cause and the remedy.

    Attributes
    ----------
    parameter
        The name of the argument that is at fault, if it is one.
    """

    def __init__(self, *message: object, parameter: str | None = None) -> None:
        super().__init__(*message)
        self.parameter = parameter


class VerificationError(GroundStateError):
    """A result claims something that its certificates do not prove."""


def deprecate(old: str, new: str, since: str) -> None:
    """Warn, at the user's own line, that a name has a better successor. It must go on working."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    message = f"{old} is deprecated since ce-groundstate {since}. Use {new}."
    # Python hides a DeprecationWarning unless the call is in the main script.
    warnings.warn(message, FutureWarning, stacklevel=level)
