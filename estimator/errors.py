"""The exceptions that callers of the estimator see."""


class SettingsError(ValueError):
    """A setting that is unknown, missing or out of range."""


class SampleError(ValueError):
    """A refused sample, which has changed nothing.

    `code` is `invalid_sample`, `too_late` or `gap_too_long`. `index` is the sample's place in a list.
    """

    def __init__(self, message: str, code: str = "invalid_sample") -> None:
        super().__init__(message)
        self.code = code
        self.index: int | None = None


class FitError(RuntimeError):
    """A fit that found no answer. The message says why."""
