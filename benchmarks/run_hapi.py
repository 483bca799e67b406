"""`prenota run` on the real HAPI, as a whole process, against its own HTTP traffic alone.

    python -m benchmarks.run_hapi [--scenario A] [--patients 2000] [--supply tight] [--server URL]

One hospital is loaded three times over. A run on the first copy is recorded, which also warms the
server. A run on the second is timed. Then the recorded bytes are sent for the third, with the same
overlaps and with nothing parsed or computed between them. Exits with 1 if the run takes more than
1.5 times as long as that. With no --server it starts a HAPI of its own.

With --writing, only the second run's writing is timed, with its checks for rivals, on a server
that has been quiet for a minute. A plain client then sends the same transactions, two in flight,
and the ratio may be at most 1.3.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import httpx

from adapter.cli.main import run
from adapter.client import Client, ServerSettings
from adapter.repository.fhir_server.loading import load
from adapter.repository.fhir_server.rivals import CheckedBookings
from adapter.repository.outcome import WriteOutcome
from adapter.scenarios import generate, to_fhir
from mapping.fhir import Change, Entry, Json
from mapping.model.problem import Code

NOW = 1_772_434_800
MOST_RATIO, MOST_WRITING_RATIO = 1.5, 1.3
QUIET_SECONDS = 61
"""Without this pause, the checks for rivals would read the benchmark's own last writes again."""
SYSTEM = "https://prenota.example/benchmark"
START_HAPI = Path(__file__).parents[1] / "tests" / "hapi" / "start.sh"
_SEARCH_ID = re.compile(rb"_getpages=([0-9a-f-]+)")


@dataclass(frozen=True)
class Exchange:
    request: httpx.Request
    began: float
    ended: float
    search_id: bytes | None
    """HAPI's name for the search, where the answer has a next page."""


@contextmanager
def hapi(url: str | None) -> Iterator[str]:
    if url:
        yield url
        return
    with subprocess.Popen([START_HAPI, "r4", "0"], stdout=subprocess.PIPE, text=True) as server:
        try:
            ready = (line for line in server.stdout or () if " is ready at " in line)
            yield next(ready).split()[-1]
        finally:
            server.kill()


def load_copy(url: str, resources: list[Json]) -> str:
    """Returns the copy's name, which is its tag and starts each of its ids."""
    name = f"b{uuid.uuid4().hex[:7]}"
    text = re.sub(r'("id": "|"reference": "[A-Za-z]+/)', rf"\1{name}-", json.dumps(resources))
    with Client(ServerSettings(url)) as client:
        loaded = load(client, list(map(Entry, json.loads(text))), tag=Code(SYSTEM, name))
    assert not loaded.refused, loaded.refused
    return name


def run_arguments(url: str, name: str, folder: str) -> list[str]:
    files = [f"--database=sqlite:///{folder}/{name}.db", f"--report={folder}/{name}.json"]
    return ["run", f"--server={url}", f"--tag={SYSTEM}|{name}", f"--now={NOW}", "--quiet", *files]


def record(arguments: list[str]) -> list[Exchange]:
    exchanges = []
    send = httpx.Client.send

    def recording(client: httpx.Client, request: httpx.Request, **options: Any) -> httpx.Response:
        began = time.perf_counter()
        response = send(client, request, **options)
        exchanges.append(Exchange(request, began, time.perf_counter(), search_id(response)))
        return response

    with mock.patch.object(httpx.Client, "send", recording):
        assert run(arguments) == 0
    return sorted(exchanges, key=lambda exchange: exchange.began)


def search_id(response: httpx.Response) -> bytes | None:
    found = _SEARCH_ID.search(response.content, 0, 20_000)
    return found[1] if found else None


def renamed(data: bytes, recorded: str, name: str) -> bytes:
    # A Task's id is derived from its request's, and must be new as well.
    data = re.sub(rb"prenota-[0-9a-f]{8}", f"prenota-{name}".encode(), data)
    return data.replace(recorded.encode(), name.encode())


def time_writing(arguments: list[str]) -> tuple[float, list[Exchange]]:
    """Returns the seconds that a run spends on writing, and all its exchanges."""
    write, seconds = CheckedBookings.write, []

    def timed(bookings: CheckedBookings, changes: Sequence[Change]) -> WriteOutcome:
        began = time.perf_counter()
        outcome = write(bookings, changes)
        seconds.append(time.perf_counter() - began)
        return outcome

    with mock.patch.object(CheckedBookings, "write", timed):
        exchanges = record(arguments)
    return sum(seconds), exchanges


def compare_writing(url: str, arguments: list[str], recorded: str, name: str) -> int:
    time.sleep(QUIET_SECONDS)
    writing, exchanges = time_writing(arguments)
    posts = [one.request for one in exchanges if one.request.method == "POST"]
    bodies = [renamed(one.content, recorded, name) for one in posts]
    headers = {key: posts[0].headers[key] for key in ("Content-Type", "Prefer")}
    with httpx.Client(timeout=300, headers=headers) as http, ThreadPoolExecutor(2) as pool:
        began = time.perf_counter()
        list(pool.map(lambda body: http.post(url, content=body).raise_for_status(), bodies))
        plain = time.perf_counter() - began
    booked = sum(body.count(b'"resourceType":"Appointment"') for body in bodies)
    print(f"prenota writes {writing:7.1f} s   {booked:,} bookings, {booked / writing:.0f} a second")
    print(f"plain client   {plain:7.1f} s   {len(posts):,} transactions")
    print(f"ratio          {writing / plain:7.2f}     at most {MOST_WRITING_RATIO}")
    return int(writing > MOST_WRITING_RATIO * plain)


def replay(exchanges: list[Exchange], recorded: str, name: str) -> float:
    """Each request waits only for those that had ended before it began."""
    bodies = [renamed(exchange.request.content, recorded, name) for exchange in exchanges]
    searches: dict[bytes | None, bytes | None] = {}

    def send(exchange: Exchange, body: bytes) -> None:
        request = exchange.request
        url = _SEARCH_ID.sub(
            lambda old: b"_getpages=" + (searches[old[1]] or b""),
            renamed(str(request.url).encode(), recorded, name),
        )
        response = http.request(request.method, url.decode(), headers=request.headers, content=body)
        searches[exchange.search_id] = search_id(response.raise_for_status())

    with httpx.Client(timeout=300) as http, ThreadPoolExecutor(4) as pool:
        flying: list[tuple[Exchange, Future[None]]] = []
        began = time.perf_counter()
        for exchange, body in zip(exchanges, bodies, strict=True):
            for earlier in [each for each in flying if each[0].ended <= exchange.began]:
                earlier[1].result()
                flying.remove(earlier)
            flying.append((exchange, pool.submit(send, exchange, body)))
        for _, future in flying:
            future.result()
        return time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="A")
    parser.add_argument("--patients", type=int, default=2_000)
    parser.add_argument("--supply", default="tight")
    parser.add_argument("--server", help="a HAPI (R4) that holds only test data")
    parser.add_argument("--writing", action="store_true", help="time the writing alone")
    given = parser.parse_args()
    resources = to_fhir(generate(given.scenario, given.patients, supply=given.supply, now=NOW))
    with hapi(given.server) as url, tempfile.TemporaryDirectory() as folder:
        print(f"Loading {len(resources):,} resources three times", file=sys.stderr)
        recorded, timed, replayed = (load_copy(url, resources) for _ in range(3))
        exchanges = record(run_arguments(url, recorded, folder))
        if given.writing:
            return compare_writing(url, run_arguments(url, timed, folder), timed, replayed)
        began = time.perf_counter()
        command = [sys.executable, "-m", "adapter", *run_arguments(url, timed, folder)]
        subprocess.run(command, check=True)
        whole = time.perf_counter() - began
        traffic = replay(exchanges, recorded, replayed)
        report = json.loads(Path(folder, f"{timed}.json").read_bytes())
    booked = len(report["booked"])
    instance = f"{given.scenario} {given.supply}, {given.patients:,} patients"
    print(f"{instance}: {booked:,} booked, {report['status']}")
    print(f"prenota run   {whole:7.1f} s   {booked / whole:.0f} bookings a second")
    print(f"HTTP alone    {traffic:7.1f} s   {len(exchanges):,} requests")
    print(f"ratio         {whole / traffic:7.2f}     at most {MOST_RATIO}")
    return int(whole > MOST_RATIO * traffic)


if __name__ == "__main__":
    sys.exit(main())
