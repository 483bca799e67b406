"""`prenota schedule` on the `hospital` scenario, beside an earlier release or with more workers.

    python -m benchmarks.region districts --peer CHECKOUT   # 2,000 patients, seeds 0 to 4
    python -m benchmarks.region whole --peer CHECKOUT       # 20,000 patients
    python -m benchmarks.region cluster                     # 20,000 on one Dask worker, and on two

CHECKOUT is a clone of Prenota at the release to compare with. It runs in this environment.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

NOW = "2026-03-02T08:00:00+01:00"
HERE = Path(__file__).parents[1]
REGION_GAP = 0.02
CHILD = """
import json, logging, sys, time
from collections import Counter
from adapter import solver
seen, solve, clock = {"steps": []}, solver.solve, time.monotonic

class Steps(logging.Handler):
    def emit(self, record):
        if step := getattr(record, "progress", None):
            seen["steps"].append([clock() - seen["began"], *step])

def timed(*given, **more):
    log = logging.getLogger("adapter.solver")
    log.setLevel(logging.INFO), log.addHandler(Steps())
    seen["began"] = clock()
    found = solve(*given, **more)
    seen.update(seconds=clock() - seen["began"], cost=found.cost, bound=found.bound)
    seen.update(proven=found.most_booked, waiting=Counter(one.reason for one in found.waiting))
    return found

solver.solve = timed
from adapter.cli.main import main
result = sys.argv.pop(1)
try:
    main()
finally:
    json.dump(seen, open(result, "w"))
"""


class Run(NamedTuple):
    seen: dict[str, Any]
    seconds: float
    peak_gb: float

    @property
    def gap(self) -> float:
        return float(1 - self.seen["bound"] / self.seen["cost"])

    @property
    def waiting(self) -> int:
        return int(sum(self.seen["waiting"].values()))

    def seconds_to(self, gap: float) -> float | None:
        """When the number booked was first proven, and the cost within this gap of its bound."""
        steps = self.seen["steps"]
        return next(
            (at for at, cost, bound, sure in steps if sure and cost - bound < gap * cost), None
        )

    def reached(self, gap: float) -> str:
        at = self.seconds_to(gap)
        return f"{gap:.1%} after {at:.1f} s" if at else f"{gap:.1%} not reached"

    def __str__(self) -> str:
        return (
            f"{self.waiting} wait ({'proven' if self.seen['proven'] else 'not proven'} the fewest, "
            f"{self.seen['waiting'].get('time_limit', 0)} for time_limit), gap {self.gap:.3%}, "
            f"solving {self.seen['seconds']:.1f} s, "
            f"the rest {self.seconds - self.seen['seconds']:.1f} s, {self.peak_gb:.2f} GB"
        )


def generate(folder: Path, patients: int, seed: int) -> Path:
    options = ["--scenario=hospital", f"--patients={patients}", f"--seed={seed}", f"--now={NOW}"]
    with (path := folder / "hospital.json").open("wb") as file:
        command = [sys.executable, "-m", "adapter", "generate", *options, "--quiet"]
        subprocess.run(command, stdout=file, check=True)
    return path


def schedule(checkout: Path, hospital: Path, *more: str) -> Run:
    result, peak, began = hospital.with_name("seen.json"), 0, time.monotonic()
    command = [sys.executable, "-c", CHILD, f"{result}", "schedule", f"{hospital}"]
    command += [f"--now={NOW}", *more]
    with hospital.with_name("bundle.json").open("wb") as output:
        child = psutil.Popen(command, cwd=checkout, stdout=output, stderr=subprocess.DEVNULL)
        while child.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(it.memory_info().rss for it in (child, *child.children(True))))
            time.sleep(0.2)
    if child.returncode:
        sys.exit(f"prenota schedule failed in {checkout}")
    return Run(json.loads(result.read_text()), time.monotonic() - began, peak / 1e9)


def districts(folder: Path, peer: Path) -> None:
    (policy := folder / "gap.toml").write_text("[search]\ngap = 0.005\n")
    for seed in range(5):
        hospital = generate(folder, 2_000, seed)
        runs = {
            "peer": schedule(peer, hospital),
            "gap = 0.005": schedule(HERE, hospital, f"--policy={policy}"),
            "default": schedule(HERE, hospital),
        }
        for name, run in runs.items():
            print(f"seed {seed}, {name}: {run.reached(0.005)}; {run}", flush=True)


def whole(folder: Path, peer: Path) -> None:
    hospital = generate(folder, 20_000, 0)
    for more in ([], [f"--report={folder / 'report.json'}"]):
        for name, checkout in (("peer", peer), ("this", HERE)):
            print(
                f"{name}{', with a report' * len(more)}: {schedule(checkout, hospital, *more)}",
                flush=True,
            )
    long = schedule(HERE, hospital, *until_proven(folder))
    print(f"this, until the fewest are proven: {long}")


def until_proven(folder: Path) -> list[str]:
    """Returns the options that end a batch once it has proven its count and is within the gap."""
    (policy := folder / "gap.toml").write_text(f"[search]\ngap = {REGION_GAP}\n")
    return ["--time-limit=900", f"--policy={policy}"]


@contextmanager
def dask_cluster(folder: Path, workers: int) -> Iterator[str]:
    """Each worker, with its solver process, is confined to a core of its own."""
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(n_workers=0, dashboard_address=None))
        for core in sorted(os.sched_getaffinity(0))[:workers]:
            command = ["taskset", "-c", str(core), sys.executable, "-m", "dask", "worker"]
            options = [
                "--nthreads=1",
                "--no-nanny",
                "--no-dashboard",
                f"--local-directory={folder}",
            ]
            worker = subprocess.Popen(
                [*command, cluster.scheduler_address, *options], stderr=subprocess.DEVNULL
            )
            stack.callback(worker.wait)
            stack.callback(worker.terminate)
        stack.enter_context(Client(cluster)).wait_for_workers(workers, timeout=60)
        yield cluster.scheduler_address


def cluster(folder: Path) -> None:
    (small := folder / "small").mkdir()
    hospital, warm_up = generate(folder, 20_000, 0), generate(small, 200, 0)
    seconds = {}
    for workers in (1, 2):
        with dask_cluster(folder, workers) as address:
            schedule(HERE, warm_up, f"--cluster={address}", "--time-limit=5")
            run = schedule(HERE, hospital, f"--cluster={address}", *until_proven(folder))
        seconds[workers] = run.seconds_to(REGION_GAP)
        print(f"workers: {workers}: {run.reached(REGION_GAP)}; {run}", flush=True)
    if seconds[1] and seconds[2]:
        print(f"two workers are {seconds[1] / seconds[2]:.2f} times as fast as one")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suite", nargs="?", default="whole", choices=["districts", "whole", "cluster"]
    )
    parser.add_argument("--peer", type=Path, default=HERE)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if arguments.suite == "districts":
            districts(Path(name), arguments.peer)
        elif arguments.suite == "whole":
            whole(Path(name), arguments.peer)
        else:
            cluster(Path(name))


if __name__ == "__main__":
    main()
