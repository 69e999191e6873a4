"""The errors this package raises on purpose."""


class GroundStateError(Exception):
    """Base class of every error below."""


class InputError(GroundStateError, ValueError):
    """A file, model or option that cannot be used. The message gives the cause and the remedy."""


class VerificationError(GroundStateError):
    """A result claims something that its certificates do not prove."""
