"""Compares Prenota's solver with its peers. docs/performance.md has the method."""

import os
import platform
from pathlib import Path

import click

from benchmarks.harness import targets
from benchmarks.harness.bench import TIME_LIMIT, Bench
from benchmarks.harness.trial import GB

_TARGETS = {
    "optimum": targets.optimum,
    "speed": targets.speed,
    "hospital": targets.hospital,
}
_SUITES = (*_TARGETS, "figure")
_POSITIVE = click.FloatRange(0, min_open=True)
_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command(context_settings={"show_default": True})
@click.argument("suites", nargs=-1, type=click.Choice(_SUITES))
@click.option("--resume", is_flag=True, help="Keep the trials that are already in --results.")
@click.option("--results", type=_FILE, default="build/benchmarks/solvers.json")
@click.option("--figure", type=_FILE, default="build/benchmarks/scaling.svg")
@click.option("--seed", default=0)
@click.option("--scale", type=_POSITIVE, default=1.0, help="Multiplies every number of patients.")
@click.option("--time-limit", type=_POSITIVE, default=TIME_LIMIT, help="Seconds for each solver.")
@click.option("--memory-cap", type=_POSITIVE, default=8.0, help="GB at which a solver is stopped.")
def main(
    suites: tuple[str, ...],
    resume: bool,
    results: Path,
    figure: Path,
    seed: int,
    scale: float,
    time_limit: float,
    memory_cap: float,
) -> None:
    """Run some suites, or all. Exits with 1 if a solver crashed or its schedule broke a rule."""
    bench = Bench(results, seed, scale, time_limit, round(memory_cap * GB))
    if resume:
        bench.resume()
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, seed {seed}")
    verdicts = []
    for suite in suites or _SUITES:
        print(f"\n## {suite}")
        if suite in _TARGETS:
            verdicts += list(_TARGETS[suite](bench))
        else:
            from benchmarks.harness.figure import draw

            draw(bench, figure)
    print("", *verdicts, sep="\n")
    if failed := [key for key, outcome in bench.outcomes.items() if outcome.status == "failed"]:
        raise click.ClickException(f"failed: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
