"""Logs as one JSON object a line."""

import json
import logging
import sys
import traceback
from datetime import UTC, datetime
from pathlib import Path

from adapter.cli.console import start_logging
from mapping.errors import PrenotaError


def describe(error: BaseException) -> str:
    """Our own errors are fit to log. Of others only the place is: their text may quote a record."""
    if isinstance(error, PrenotaError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = (f"{'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno}" for frame in frames)
    return (
        f"internal error, please report this line: {type(error).__name__} at {' > '.join(places)}"
    )


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage().strip(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[1]:
            line["error"] = describe(record.exc_info[1])
        return json.dumps(line)


def start(*, as_json: bool, quiet: bool) -> None:
    start_logging(quiet=quiet)
    logging.captureWarnings(True)
    if as_json:
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(_JsonLines())
        logging.getLogger().handlers = [handler]
