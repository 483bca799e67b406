"""Runs solver tasks on a Dask cluster, whose workers need this same release of Prenota."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import sleep
from typing import Any

from adapter.solver.deadline import Deadline
from adapter.solver.workers.pool import LOCAL, Callback
from mapping.model.errors import InputError, PrenotaError, SolverError

logger = logging.getLogger(__name__)
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 0.15
"""Each poll costs the scheduler time, so a long task is polled less often."""


def _relay(
    function: Callable[..., None], arguments: tuple[Any, ...], seconds: float, queue: Any
) -> bool:
    """Runs a task in a child of the Dask worker, as Dask cannot stop a thread that is grounding."""
    return LOCAL.run(
        function, arguments, lambda value: queue.put(pickle.dumps(value)), Deadline(seconds)
    )


class ClusterWorkers:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.size = sum(client.nthreads().values())

    def run(
        self,
        function: Callable[..., None],
        arguments: tuple[Any, ...],
        report: Callback,
        deadline: Deadline,
    ) -> bool:
        """If a worker dies, Dask itself moves its task to another."""
        from distributed import Queue

        queue = Queue(client=self._client)
        task = partial(_relay, function, arguments, deadline.left())
        future = self._client.submit(task, queue, key=f"prenota-{queue.name}")
        pause = _SHORTEST_PAUSE
        try:
            while deadline.left():
                finished = future.done()
                for value in queue.get(batch=True):
                    report(pickle.loads(value))
                if finished:
                    return bool(future.result())
                sleep(min(pause, deadline.left()))
                pause = min(1.2 * pause, _LONGEST_PAUSE)
        except PrenotaError:
            raise
        except Exception as error:
            logger.warning("a cluster task failed: %s", type(error).__name__)
        finally:
            with suppress(Exception):
                future.cancel()
                queue.close()
        return False


@contextmanager
def connect(address: str, deadline: Deadline) -> Iterator[ClusterWorkers]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--cluster needs Dask: install Prenota with its `cluster` extra") from None
    try:
        client = Client(address, timeout=max(1, min(10, deadline.left())), set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise SolverError(f"cannot reach the cluster at {address}: {error}") from None
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        if not (workers := ClusterWorkers(client)).size:
            raise SolverError(f"the cluster at {address} has no workers")
        yield workers
