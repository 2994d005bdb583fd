"""The records of every estimator."""

from pathlib import Path

DEFAULT_RETENTION = 100_000


class Store:
    """With no folder, the database is in memory."""

    def __init__(self, folder: Path | None = None, sync: bool = False, retention: int | None = None) -> None:
        self.retention = retention or DEFAULT_RETENTION

    def close(self) -> None:
        """Release the folder."""
