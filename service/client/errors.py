"""The client's one exception."""

from service.errors import Refusal


class ServiceError(Refusal):
    """A call that failed. `code` is the problem's own, or one of the client's (see docs/client.md)."""
