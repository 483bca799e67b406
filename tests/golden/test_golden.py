"""The commands print exactly what the files in expected/ hold.

After a change of output that you intend, rewrite the files and read their diff:

    PRENOTA_TEST_UPDATE_GOLDEN=1 pytest tests/golden

A case must end with a proven optimum, well within the time limit, or its output would depend on
the machine. Choose an instance with only one optimal schedule, so that any exact solver passes.

Long outputs are stored as an outline with digests. To see what changed behind a digest, run pytest
with `--basetemp DIR` before and after: each case's folder keeps its input, its standard output and
its report.
"""

import difflib
import json
import os
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import pytest

import adapter
from tests.golden import hospitals
from tests.golden.commands import (
    digest,
    folded,
    outline,
    prenota,
    resource_counts,
    without_page_names,
)
from tests.golden.hospitals import NOW, generated, scenario

HERE = Path(__file__).parent
EXPECTED = HERE / "expected"
COMMANDS = (
    *("demo", "schedule", "run", "serve", "load", "doctor", "agenda", "import", "audit"),
    *("indicators", "plan", "facts", "solve", "generate", "simulate", "token", "link"),
)


@dataclass(frozen=True)
class Case:
    command: str
    input: Callable[[], str] | None = None
    """Returns the text of the file that the command knows as `input`."""
    shown: Callable[[dict], str] | None = None
    """Lays out a standard output that is JSON. Any other is stored as it is."""
    indicators: bool = False
    """Whether the report's indicators are stored in full, or each as a digest."""


def schedule(source, options="", *, shown=outline, indicators=False):
    return Case(f"schedule input --report report.json {options}", source, shown, indicators)


def generate(options):
    return Case(f"generate --scenario {options}", shown=resource_counts)


def paper_facts(options):
    return partial(generated, f"{options} --format facts")


NAMED = r"(?!r\d).*"
UNTIED = "(?!series|ends-at-59|instruction|named-performer|wheelchair$|no-show).*"
"""The department's requests, without its slow series and those that could swap at no cost."""
CASES = {
    "schedule-sample": schedule(scenario("sample", NAMED)),
    "schedule-sample-r4-whole": schedule(
        scenario("sample", "course-begun|by-video|stairs-only"), shown=folded, indicators=True
    ),
    "schedule-sample-r5-whole": schedule(
        scenario("sample --fhir-version R5", "interpreter|by-video|out-of-town"), shown=folded
    ),
    "schedule-cup": schedule(scenario("sample-cup", NAMED), "--policy cup"),
    "schedule-cup-r5-whole": schedule(
        scenario("sample-cup --fhir-version R5", "urgente|fuori-ambito"),
        "--policy cup",
        shown=folded,
    ),
    "schedule-department": schedule(scenario("department --patients 1", UNTIED)),
    "schedule-department-r5-series": schedule(
        scenario("department --patients 1 --fhir-version R5", "series-(weekly|hours-apart)")
    ),
    "schedule-a-paper": schedule(scenario("A --patients 8 --seed 1"), "--policy paper"),
    "schedule-b-ample": schedule(scenario("B --patients 6 --supply ample --seed 3")),
    "schedule-c-paper-r5": schedule(
        scenario("C --patients 6 --seed 3 --fhir-version R5"), "--policy paper"
    ),
    "schedule-hospital": schedule(scenario("hospital --patients 10")),
    "schedule-site-rules": schedule(scenario("B --patients 12"), "--rules site.lp"),
    "schedule-site-constraint": schedule(scenario("sample", "two-visits-."), "--rules one-trip.lp"),
    "schedule-damaged": schedule(hospitals.damaged),
    "schedule-damaged-italian": schedule(hospitals.damaged, "--policy italian.toml"),
    "schedule-again": schedule(hospitals.after_first_batch),
    "schedule-withdrawn": schedule(hospitals.doctor_withdrawn, shown=folded),
    "schedule-withdrawn-r5-italian": schedule(
        partial(hospitals.doctor_withdrawn, "R5"), "--policy italian.toml"
    ),
    "schedule-not-fhir": Case("schedule input", lambda: '{"hello": "world"}'),
    "schedule-cut-off": Case("schedule input", lambda: '{"resourceType": "Slot", "sta'),
    "schedule-no-file": Case("schedule missing.json"),
    "generate-sample": generate("sample"),
    "generate-sample-cup-r5": generate("sample-cup --fhir-version R5"),
    "generate-department": generate("department --patients 20 --seed 7"),
    "generate-cup": generate("cup --patients 20 --seed 7"),
    "generate-hospital": generate("hospital --patients 40 --seed 7"),
    "generate-b-r4b": generate("B --patients 20 --seed 7 --fhir-version R4B"),
    "generate-facts": Case("generate --scenario C --patients 4 --supply ample --format facts"),
    "facts-hospital": Case("facts input", scenario("hospital --patients 6 --seed 4")),
    "facts-paper": Case("facts input --policy paper", scenario("A --patients 4 --seed 1")),
    "solve-tight": Case("solve input", paper_facts("A --patients 20")),
    "solve-ample-json": Case(
        "solve input --json", paper_facts("C --patients 6 --supply ample"), folded
    ),
    "audit-sound": Case("audit input", hospitals.after_first_batch),
    "audit-breaches": Case("audit input", hospitals.double_booked),
    "indicators": Case("indicators input", hospitals.after_first_batch),
    "indicators-cup": Case("indicators input --policy cup", scenario("sample-cup", NAMED)),
    "simulate": Case(
        "simulate input --days 2 --load 10 --seed 1 --policy cup --report report.json",
        hospitals.two_weeks_of_cup,
    ),
}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    """Relative file names keep the temporary folder's name out of the messages."""
    shutil.copytree(HERE / "inputs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def transcript(case):
    """Runs the case, and returns its exit code and all that it printed or wrote."""
    if case.input:
        Path("input").write_text(case.input(), encoding="utf-8")
    outcome = prenota(*case.command.split(), "--now", NOW)
    Path("stdout").write_text(outcome.stdout, encoding="utf-8")
    sections = {f"prenota {case.command.strip()}: exit {outcome.code}": ""}
    sections["standard error"] = outcome.stderr
    sections[f"standard output {digest(outcome.stdout)}"] = (
        case.shown(json.loads(outcome.stdout)) if case.shown and outcome.stdout else outcome.stdout
    )
    if Path("report.json").exists():
        report = json.loads(without_page_names(Path("report.json").read_text(encoding="utf-8")))
        assert report.get("status", "optimal") == "optimal"
        sections["report"] = folded(report if case.indicators else with_indicator_digests(report))
    return "".join(f"== {title}\n{text}" for title, text in sections.items())


def with_indicator_digests(report):
    if not isinstance(report, dict):
        return report
    return {
        key: {name: digest(table) for name, table in value.items()}
        if key == "indicators"
        else with_indicator_digests(value)
        for key, value in report.items()
    }


def assert_unchanged(name, actual):
    path = EXPECTED / f"{name}.txt"
    if os.environ.get("PRENOTA_TEST_UPDATE_GOLDEN"):
        path.write_bytes(actual.encode())
    expected = path.read_bytes().decode()
    if actual != expected:
        lines = expected.splitlines(keepends=True), actual.splitlines(keepends=True)
        changes = list(difflib.unified_diff(*lines, f"expected/{path.name}", "actual", n=1))
        pytest.fail("".join(changes[:80]), pytrace=False)


@pytest.mark.parametrize("name", CASES)
def test_the_output_is_unchanged(name):
    assert_unchanged(name, transcript(CASES[name]))


def test_every_command_keeps_its_flags_and_variables():
    listed = re.findall(r"^  ([a-z]+)  ", prenota("--help").stdout, re.MULTILINE)
    assert sorted(listed) == sorted(COMMANDS)
    lines = []
    for command in COMMANDS:
        text = prenota(command, "--help").stdout
        flags = re.findall(r"^  (-[\w-]+(?:(?:, | / )-[\w-]+)*)", text, re.MULTILINE)
        variables = re.findall(r"\[env\s+var:\s+(\w+)", text)
        lines += [f"{command} {name}\n" for name in sorted(flags) + sorted(variables)]
    assert_unchanged("options", "".join(lines))


def test_the_python_function_gives_what_the_command_prints():
    Path("input").write_text(scenario("B --patients 12")(), encoding="utf-8")
    printed = prenota(*CASES["schedule-site-rules"].command.split(), "--now", NOW)

    result = adapter.schedule(
        "input", now=datetime.fromisoformat(NOW), policy="default", rules="site.lp", time_limit=45
    )

    assert result.bundle == json.loads(printed.stdout)
    assert result.report == json.loads(Path("report.json").read_text(encoding="utf-8"))
    assert printed.stderr.endswith(f"\n{result.summary}\n")


def test_no_expected_file_is_left_without_a_case():
    assert {path.stem for path in EXPECTED.iterdir()} == {*CASES, "options"}
