"""Limits how many transactions or searches are sent to a server at once.

The limit halves when the server pushes back, and grows again slowly, as TCP's window does.
"""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from adapter.processes import threads

log = logging.getLogger(__name__)

T = TypeVar("T")
R = TypeVar("R")
ANSWERS_PER_STEP = 20
"""After this many good answers in a row, one more call may be in flight."""


class InFlightLimit:
    def __init__(self, most: int) -> None:
        self.most = self.current = most
        self._good_answers = 0
        self._changed = threading.Condition()

    def record(self, *, pushed_back: bool) -> None:
        with self._changed:
            self._good_answers = 0 if pushed_back else self._good_answers + 1
            if pushed_back and self.current > 1:
                self.current //= 2
                log.info("the server is busy, so calls in flight are limited to %d", self.current)
            elif self._good_answers >= ANSWERS_PER_STEP and self.current < self.most:
                self.current, self._good_answers = self.current + 1, 0
                self._changed.notify_all()

    def map(self, call: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Yields the results in order. Each use counts its own calls, so uses may be nested."""
        running = 0

        def limited(item: T) -> R:
            nonlocal running
            with self._changed:
                self._changed.wait_for(lambda: running < self.current)
                running += 1
            try:
                return call(item)
            finally:
                with self._changed:
                    running -= 1
                    self._changed.notify_all()

        with threads(self.most) as pool:
            yield from pool.map(limited, items)
