"""A node's log on standard error, for people or as JSON lines."""

import json
import logging
from datetime import UTC, datetime

from pairlock.node.config import MonitorConfig


class TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created).isoformat(" ", "milliseconds")
        line = f"{time} {record.levelname:<7} {printable(record.getMessage())}"
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def printable(text: str) -> str:
    """Text from a peer or a file name must neither start a line of its own nor steer the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def start_logging(config: MonitorConfig) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter() if config.log_format == "json" else TextFormatter())
    logger = logging.getLogger("pairlock")
    logger.handlers = [handler]
    logger.setLevel(config.log_level.upper())
