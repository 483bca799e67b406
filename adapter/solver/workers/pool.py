"""A pool of solver processes on this machine.

Clingo cannot be interrupted while it grounds, so a hard time limit needs a process to kill. The
standard library's pools cannot kill one task or receive reports from it before it ends. They also
start a process by forking a threaded service, or by importing the caller's script again.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Lock, Timer
from typing import Any, Protocol

from adapter.solver.deadline import Deadline
from adapter.solver.workers.process import DONE, FAILED

Callback = Callable[[Any], None]
_START = "import gc; gc.disable(); from adapter.solver.workers.process import main; main()"
_KEEP_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(16 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(32 << 20),
    "MALLOC_TOP_PAD_": str(4 << 20),
}
"""Without these, glibc returns each freed matrix to the system, and the next is paged in again."""


class Workers(Protocol):
    size: int

    def run(
        self,
        function: Callable[..., None],
        arguments: tuple[Any, ...],
        report: Callback,
        deadline: Deadline,
    ) -> bool:
        """Calls `function(*arguments, report)` in a worker.

        Returns False if the worker died, or was killed at the deadline.
        """


class _Process:
    def __init__(self) -> None:
        path = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
        required = {"PYTHONPATH": os.pathsep.join(path), "OPENBLAS_NUM_THREADS": "1"}
        self.child = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**_KEEP_MEMORY, **os.environ, **required},
            start_new_session=True,
        )

    def run_task(self, task: object, report: Callback) -> Exception | None:
        """Sends a task, relays its reports, and returns the error that it raised, if any."""
        assert self.child.stdin
        assert self.child.stdout
        pickle.dump(task, self.child.stdin, pickle.HIGHEST_PROTOCOL)
        self.child.stdin.flush()
        while True:
            kind, value = pickle.load(self.child.stdout)
            if kind in (DONE, FAILED):
                error: Exception | None = value
                return error
            report(value)

    def close(self) -> None:
        self.child.kill()
        with suppress(OSError), self.child:
            pass


class LocalWorkers:
    def __init__(self) -> None:
        affinity = getattr(os, "sched_getaffinity", None)
        self.size = min(8, len(affinity(0)) if affinity else os.cpu_count() or 1)
        self._idle: list[_Process] = []
        self._busy: set[_Process] = set()
        self._lock = Lock()
        atexit.register(self.close)

    def start(self, count: int) -> None:
        with self._lock:
            while len(self._idle) + len(self._busy) < min(count, self.size):
                self._idle.insert(0, _Process())

    def run(
        self,
        function: Callable[..., None],
        arguments: tuple[Any, ...],
        report: Callback,
        deadline: Deadline,
    ) -> bool:
        with self._lock:
            while self._idle and self._idle[-1].child.poll() is not None:
                self._idle.pop().close()
            process = self._idle.pop() if self._idle else _Process()
            self._busy.add(process)
        watchdog = Timer(deadline.left(), process.child.kill)
        watchdog.daemon = True
        watchdog.start()
        reusable = False
        try:
            error = process.run_task((function, arguments), report)
            reusable = True
        except (EOFError, OSError, pickle.UnpicklingError):
            return False
        finally:
            watchdog.cancel()
            with self._lock:
                self._busy.discard(process)
                if reusable:
                    self._idle.append(process)
                else:
                    process.close()
        if error:
            raise error
        return True

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()
            for process in self._busy:
                process.child.kill()


LOCAL = LocalWorkers()


def warm_up(processes: int = 1) -> None:
    """Starts solver processes now, so that they load their libraries while input is being read."""
    LOCAL.start(processes)
