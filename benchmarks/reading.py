"""Time and memory to read FHIR files: against a bare parse of the same file, and as input grows.

    python -m benchmarks.reading [--patients N]

Each figure is the least of a few fresh processes. Exits with 1 if ten times the input takes more
than twelve times the processor time or the memory.
"""

import argparse
import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from adapter.scenarios import generate, to_fhir
from benchmarks.fhir_xml import to_xml
from mapping.fhir import Json

NOW = 1_772_434_800
GROWTH, MOST_GROWTH = 10, 12
PEERS = {
    "json": "json.loads(path.read_bytes())",
    "ndjson": "[json.loads(line) for line in path.read_bytes().splitlines()]",
    "ndjson.gz": "[json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()]",
    "xml": "lxml.etree.parse(path)",
}
OURS = "read_files([path])"
# The peak is read from /proc, as ru_maxrss starts at that of the parent.
PROBE = """
import gzip, json, lxml.etree, pathlib, re, sys, time
from adapter.files import read_files
path, small = map(pathlib.Path, sys.argv[1:])
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
read_files([small])
memory, start = peak(), time.process_time()
kept = {call}
print(time.process_time() - start, (peak() - memory) / 1024)
"""


class Cost(NamedTuple):
    seconds: float
    mebibytes: float


def measure(call: str, path: Path, small: Path, runs: int) -> Cost:
    """`small` is read first, so that imports are not counted."""
    command = [sys.executable, "-c", PROBE.format(call=call), str(path), str(small)]
    results = [map(float, subprocess.check_output(command).split()) for _ in range(runs)]
    return Cost(*map(min, zip(*results, strict=True)))


def write(resources: list[Json], path: Path) -> Path:
    bundle = {"resourceType": "Bundle", "entry": [{"resource": r} for r in resources]}
    if path.suffix == ".json":
        data = json.dumps(bundle).encode()
    elif path.suffix == ".xml":
        data = to_xml(bundle).encode()
    else:
        data = "".join(json.dumps(resource) + "\n" for resource in resources).encode()
    path.write_bytes(gzip.compress(data, 1) if path.suffix == ".gz" else data)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=2_000)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    usual = to_fhir(generate("hospital", arguments.patients, supply="ample", seed=1, now=NOW))
    large = [{**r, "id": f"{r['id']}-{copy}"} for copy in range(GROWTH) for r in usual]
    one_of_each = list({resource["resourceType"]: resource for resource in usual}.values())
    print(f"{len(usual):,} resources, then {len(large):,}\n")
    print("| format | seconds | MiB | time to peer's | 10x: time | 10x: memory |\n|" + "---|" * 6)
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for form, peer_call in PEERS.items():
            small = write(one_of_each, Path(folder, f"small.{form}"))
            path = write(usual, Path(folder, f"hospital.{form}"))
            ours, peer = (measure(call, path, small, arguments.runs) for call in (OURS, peer_call))
            grown = measure(OURS, write(large, path), small, arguments.runs)
            time, memory = grown.seconds / ours.seconds, grown.mebibytes / max(ours.mebibytes, 1)
            worst = max(worst, time, memory)
            print(
                f"| {form} | {ours.seconds:.2f} | {ours.mebibytes:.0f} "
                f"| {ours.seconds / peer.seconds:.2f} | {time:.1f} | {memory:.1f} |",
                flush=True,
            )
    sys.exit(worst > MOST_GROWTH)


if __name__ == "__main__":
    main()
