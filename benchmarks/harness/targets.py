"""The solver's targets. Each suite runs its trials, and says what was met and what missed."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from benchmarks.harness.bench import Bench
from benchmarks.harness.trial import GB, Outcome
from benchmarks.peers import SOLVERS

_GENERAL = ("highs", "cp_sat")
_BASELINES = ("first_come", "greedy", "all_pairs")
_ROUNDS = 5
"""A trial of under a second is repeated, because other load on the machine can distort it."""


class Verdict(NamedTuple):
    met: bool
    target: str
    measured: str

    def __str__(self) -> str:
        return f"{'met' if self.met else 'MISSED':7}{self.target}: {self.measured}"


def optimum(bench: Bench) -> Iterator[Verdict]:
    for scenario, supply in product("ABC", ("tight", "ample")):
        instance = bench.instance(scenario, supply, 2_000)
        ours, exact = bench.compare(instance, "prenota", "assignment").values()
        proven = ours.status == exact.status == "optimal"
        yield Verdict(
            proven and ours.quality == exact.quality and ours.seconds <= bench.time_limit,
            f"{instance} is optimal within the time limit, at the exact peer's cost",
            f"{ours.status} in {ours.seconds:.2f} s, cost {ours.cost} against {exact.cost}",
        )
        if (scenario, supply) == ("A", "ample"):
            yield _memory(f"{instance}", ours, 2)


def speed(bench: Bench) -> Iterator[Verdict]:
    instance = bench.instance("A", "tight", 2_000)
    ours, flow, _ = bench.compare(instance, "prenota", "flow", "assignment").values()
    yield _faster(f"{instance} takes no longer than min-cost flow", ours, flow)

    instance = bench.instance("A", "tight", 500)
    bench.compare(instance, "prenota", "flow", "assignment", *_GENERAL, rounds=_ROUNDS)
    bench.compare(instance, "prenota", *_BASELINES)


def hospital(bench: Bench) -> Iterator[Verdict]:
    instance = bench.instance("hospital", "tight", 2_000)
    peers = bench.compare(instance, "prenota", *_GENERAL, *_BASELINES)
    ours = peers.pop("prenota")
    yield Verdict(
        ours.gap is not None and ours.gap <= 0.001 and ours.seconds <= bench.time_limit,
        f"{instance} ends within 0.1% of its bound inside the time limit",
        f"{'no bound' if ours.gap is None else f'{ours.gap:.4%}'} after {ours.seconds:.2f} s",
    )
    better = [SOLVERS[peer] for peer, one in peers.items() if one.quality > ours.quality]
    failed = [SOLVERS[peer] for peer, one in peers.items() if one.status == "failed"]
    yield Verdict(
        not better and not failed,
        f"no peer finds a better schedule for {instance}",
        f"better: {', '.join(better) or 'none'}; failed: {', '.join(failed) or 'none'}",
    )


def _memory(name: str, ours: Outcome, most: int) -> Verdict:
    met = ours.cost is not None and ours.memory < most * GB
    return Verdict(met, f"{name} stays under {most} GB", f"{ours.memory / GB:.2f} GB")


def _faster(target: str, ours: Outcome, peer: Outcome) -> Verdict:
    """Both are timed to a proven optimum. A peer that was stopped would have needed longer."""
    if ours.status != "optimal" or peer.status in ("failed", "cannot express"):
        return Verdict(False, target, f"Prenota ended {ours.status}, and the peer {peer.status}")
    ratio = peer.seconds / ours.seconds
    over = "" if peer.status == "optimal" else "over "
    measured = f"{over}{ratio:.2f} times as fast ({ours.seconds:.2f} s to {peer.seconds:.2f} s)"
    return Verdict(ratio >= 1 and ours.quality >= peer.quality, target, measured)
