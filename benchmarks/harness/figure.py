"""The paper's scaling figure, with the time to a proven optimum."""

from itertools import product
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.harness.bench import Bench
from benchmarks.harness.trial import Outcome
from benchmarks.peers import SOLVERS

_SIZES = (100, 200, 500, 1_000, 2_000)
_SHARE_OF_TIME_LIMIT = 2 / 9
_SCENARIOS = {"A": "one visit type", "B": "two visit types", "C": "a visit type each"}
_SUPPLIES = ("ample", "tight")
_STYLES = {
    "prenota": ("#000000", "o"),
    "assignment": ("#009e73", "s"),
    "flow": ("#0072b2", "D"),
    "highs": ("#e69f00", "^"),
    "cp_sat": ("#d55e00", "v"),
    "all_pairs": ("#cc79a7", "P"),
}


def draw(bench: Bench, path: Path) -> None:
    limit = bench.time_limit * _SHARE_OF_TIME_LIMIT
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    panels = figure.subplots(len(_SUPPLIES), len(_SCENARIOS), sharex=True, sharey=True)
    for panel, (supply, scenario) in zip(panels.flat, product(_SUPPLIES, _SCENARIOS), strict=True):
        curves: dict[str, dict[int, Outcome]] = {solver: {} for solver in _STYLES}
        running = list(_STYLES)
        instances = [bench.instance(scenario, supply, size) for size in _SIZES]
        for instance in instances:
            outcomes = bench.compare(instance, *running, time_limit=limit) if running else {}
            for solver, outcome in outcomes.items():
                curves[solver][instance.patients] = outcome
            running = [solver for solver in running if outcomes[solver].status == "optimal"]
        panel.set(title=f"{scenario} {supply}: {_SCENARIOS[scenario]}", xscale="log", yscale="log")
        panel.set_xticks(sizes := [one.patients for one in instances], [f"{n:,}" for n in sizes])
        panel.minorticks_off()
        panel.yaxis.set_major_formatter("{x:g}")
        panel.grid(color="#e5e5e5")
        panel.axhline(limit, color="grey", linestyle=":")
        for solver, curve in curves.items():
            _plot(panel, solver, curve)

    keys = [Line2D([], [], color=c, marker=m, label=SOLVERS[s]) for s, (c, m) in _STYLES.items()]
    keys.append(Line2D([], [], color="grey", linestyle=":", label=f"time limit, {limit:g} s"))
    hollow = "hollow: stopped without a proof"
    keys.append(Line2D([], [], color="grey", marker="o", fillstyle="none", ls="", label=hollow))
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel("patients")
    figure.supylabel("seconds to a proven optimum")
    path.parent.mkdir(parents=True, exist_ok=True)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "prenota"}):
        figure.savefig(path, metadata={"Date": None})
    print(f"\nDrew {path}")


def _plot(panel: Axes, solver: str, curve: dict[int, Outcome]) -> None:
    colour, marker = _STYLES[solver]
    seconds = {size: one.seconds for size, one in curve.items() if one.status != "failed"}
    panel.plot(list(seconds), list(seconds.values()), color=colour, lw=1 + (solver == "prenota"))
    for size, taken in seconds.items():
        face = colour if curve[size].status == "optimal" else "white"
        panel.plot([size], [taken], color=colour, marker=marker, markerfacecolor=face)
