"""The errors this package raises on purpose."""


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
