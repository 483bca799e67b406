"""Starts a trial, watches its time and memory, and leaves none of its processes behind."""

import multiprocessing
import time
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection

import psutil

from benchmarks.harness.child import measure
from benchmarks.harness.trial import Outcome, Trial

_SAMPLE_SECONDS = 0.05
_SAMPLES_PER_CENSUS = 10
"""Listing descendants reads the whole process table, so it is done less often."""
_UNTIMED_SECONDS = 300
"""The most that generating an instance, or scoring a schedule, may take."""


def run(trial: Trial, memory_cap: int) -> Outcome:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=measure, args=(trial, theirs))
    process.start()
    theirs.close()
    tree = _Tree(psutil.Process(process.pid))
    try:
        return _watch(trial, ours, tree, memory_cap)
    except EOFError:
        return Outcome("failed", 0.0, note="its process died")
    finally:
        tree.kill()
        process.join()
        ours.close()


class _Tree:
    def __init__(self, root: psutil.Process) -> None:
        self._root, self._members, self._samples = root, {root}, 0

    def memory(self) -> int:
        if self._samples % _SAMPLES_PER_CENSUS == 0:
            self._census()
        self._samples += 1
        total = 0
        for member in self._members:
            with suppress(psutil.NoSuchProcess):
                total += member.memory_info().rss
        return total

    def kill(self) -> None:
        self._census()
        for member in self._members:
            with suppress(psutil.NoSuchProcess):
                member.kill()

    def _census(self) -> None:
        with suppress(psutil.NoSuchProcess):
            self._members.update(self._root.children(recursive=True))


def _watch(trial: Trial, child: Connection, tree: _Tree, memory_cap: int) -> Outcome:
    if not child.poll(_UNTIMED_SECONDS):
        return Outcome("failed", 0.0, note="it did not start")
    child.recv()
    started, peak = time.monotonic(), tree.memory()
    while not child.poll(_SAMPLE_SECONDS):
        seconds, peak = time.monotonic() - started, max(peak, tree.memory())
        if peak > memory_cap:
            return Outcome("memory cap", seconds, peak)
        if seconds > trial.time_cap:
            return Outcome("time cap", seconds, peak)
    peak = max(peak, tree.memory())
    while not isinstance(message := child.recv(), Outcome):
        if not child.poll(_UNTIMED_SECONDS):
            return Outcome("failed", message, peak, note="it was not scored")
    return replace(message, memory=max(peak, message.memory))
