"""The exceptions that refuse a call."""


class Error(Exception):
    """Uncaught, it rolls back, and the caller gets status 422 with this code and message.

    The host's refusals are raised as these too. A refused operation has changed nothing.
    """

    def __init__(self, message: str, *, code: str = "guest_error") -> None:
        super().__init__(message)
        self.code = code


class NotFound(Error, KeyError):
    """A map has no such key."""

    def __init__(self, message: str) -> None:
        super().__init__(message, code="not_found")

    def __str__(self) -> str:
        return str(self.args[0])
