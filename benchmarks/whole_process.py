"""`prenota schedule` as a whole process, against only parsing its input with fhir.resources.

    python -m benchmarks.whole_process [--scenario C] [--patients 2000] [--supply ample]

Each figure is the least wall time of a few fresh processes, taken in turn. Exits with 1 if the
whole job takes more than twice as long as the parsing, or its schedule is not optimal.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

NOW = "2026-03-02T08:00:00+01:00"
MOST_RATIO = 2
PRENOTA = [sys.executable, "-m", "adapter"]
PEER = """
import pathlib, sys
from fhir.resources.R4B.bundle import Bundle
Bundle.model_validate_json(pathlib.Path(sys.argv[1]).read_bytes())
"""


def timed(command: list[str], output: Path) -> float:
    with output.open("wb") as file:
        start = time.perf_counter()
        subprocess.run(command, stdout=file, check=True)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="C")
    parser.add_argument("--patients", default="2000")
    parser.add_argument("--supply", default="ample")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    instance = [
        f"--{name}={getattr(arguments, name)}" for name in ("scenario", "patients", "supply")
    ]
    common = ["--now", NOW, "--quiet"]
    with tempfile.TemporaryDirectory() as folder:
        hospital, report, output = (Path(folder, name) for name in ("in", "report", "out"))
        timed([*PRENOTA, "generate", *instance, *common], hospital)
        commands = {
            "fhir.resources, parsing only": [sys.executable, "-c", PEER, str(hospital)],
            "prenota schedule": [
                *PRENOTA,
                "schedule",
                str(hospital),
                f"--report={report}",
                *common,
            ],
        }
        runs = [[timed(c, output) for c in commands.values()] for _ in range(arguments.runs)]
        result = json.loads(report.read_bytes())
        print(
            f"{' '.join(instance)}: {hospital.stat().st_size / 2**20:.0f} MiB, "
            f"{len(result['booked']):,} booked, {result['status']}\n"
        )
    peer, ours = map(min, zip(*runs, strict=True))
    print("| process | seconds | ratio |\n|---|---|---|")
    for name, seconds in zip(commands, (peer, ours), strict=True):
        print(f"| {name} | {seconds:.2f} | {seconds / peer:.2f} |")
    sys.exit(ours > MOST_RATIO * peer or result["status"] != "optimal")


if __name__ == "__main__":
    main()
