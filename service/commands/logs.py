"""The service's log: one line on standard error for each event, as text or as JSON."""

import logging
from typing import Literal

from pythonjsonlogger.json import JsonFormatter


def configure_logs(style: Literal["text", "json"]) -> None:
    handler = logging.StreamHandler()
    if style == "json":
        names = {"levelname": "level", "name": "logger", "exc_info": "exception"}
        handler.setFormatter(
            JsonFormatter(["levelname", "name", "message"], rename_fields=names, timestamp="time")
        )
    else:
        handler.setFormatter(_TextFormatter())
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("service").setLevel(logging.INFO)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        # A name in a client's model must not forge a line, or drive the terminal.
        return "asmhe: " + "".join(
            char if char.isprintable() else ascii(char)[1:-1] for char in record.message.strip()
        )
