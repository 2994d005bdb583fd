"""The service's one way to say no."""


class Refusal(ValueError):
    """Something the user or operator can put right: exit status 2 for a command, a problem over HTTP.

    `index` is the position of the sample at fault, when it came in a list.
    """

    def __init__(self, message: str, code: str = "invalid_request", index: int | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.index = index
