"""The readers' warnings are logged, and kept for the report where a caller asks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger(__name__)

_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)


def warn(message: str) -> None:
    log.warning("%s", message)
    if (kept := _kept.get()) is not None:
        kept.append(message)


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    kept: list[str] = []
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)
