"""The running service: a small batch against its first, and the API during a solve against idle.

    python -m benchmarks.service [--slots N] [--server URL [--loaded NAME]]

With --server, the hospital is loaded there under a tag of its own, and is left there. Exits with
1 if the small batch takes over a tenth of the first, or the p99 grows over 3 times. Without it, the
service stands alone: the first batch then has nothing to copy, so only the p99 is judged.
"""

import argparse
import itertools
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from statistics import median, quantiles

import httpx

from adapter.db.resources import chunks
from adapter.http.signing_key import issue_token, signing_key
from mapping.fhir import Json

MOST_SHARE, MOST_SLOWING = 0.1, 3
SMALL_BATCH, ROUNDS = 10, 5
SLOTS_A_DOCTOR, SLOTS_A_DAY, SERVICES, SITES = 1_000, 16, 20, 10
CALLS, PAUSE = 1_000, 0.01
OVERLAP = 5


class World:
    """Doctors with three months of half-hour slots each. Patients differ in what they prefer."""

    def __init__(self, slots: int, name: str | None = None) -> None:
        self.name = name or f"b{uuid.uuid4().hex[:8]}"
        self.tag = {"system": "https://prenota.example/benchmark", "code": self.name}
        self.slots = slots
        self.doctors = -(-slots // SLOTS_A_DOCTOR)
        self.first_request = int(time.time()) * 100_000
        """Request numbers start above those of any earlier run on the same hospital."""
        self._requests = itertools.count(self.first_request)

    def supply(self) -> Iterator[Json]:
        for site in range(SITES):
            yield self.one("Location", site, name=f"Clinic {site}")
        for doctor in range(self.doctors):
            actors = [self.to("Practitioner", doctor), self.to("Location", doctor // 3 % SITES)]
            yield self.one("Practitioner", doctor)
            yield self.one("Schedule", doctor, actor=actors, serviceType=[self._service(doctor)])
        tomorrow = datetime.now(UTC).replace(hour=8, minute=0, second=0, microsecond=0) + timedelta(
            1
        )
        for number in range(self.slots):
            doctor, place = divmod(number, SLOTS_A_DOCTOR)
            day, turn = divmod(place, SLOTS_A_DAY)
            start = tomorrow + timedelta(days=day, minutes=30 * turn)
            times = {"start": start.isoformat(), "end": (start + timedelta(minutes=30)).isoformat()}
            schedule = self.to("Schedule", doctor)
            yield self.one("Slot", number, schedule=schedule, status="free", **times)

    def requests(self, count: int) -> Iterator[Json]:
        for number in itertools.islice(self._requests, count):
            yield self.one("Patient", number)
            yield self.one(
                "ServiceRequest",
                number,
                status="active",
                intent="order",
                priority=("routine", "urgent", "asap")[number % 3],
                code=self._service(number),
                subject=self.to("Patient", number),
                performer=[self.to("Practitioner", number % self.doctors)],
                locationReference=[self.to("Location", number // 7 % SITES)],
            )

    def one(self, kind: str, number: int, **elements: object) -> Json:
        head = {"resourceType": kind, "id": f"{self.name}-{number}", "meta": {"tag": [self.tag]}}
        return {**head, **elements}

    def to(self, kind: str, number: int) -> Json:
        return {"reference": f"{kind}/{self.name}-{number}"}

    def _service(self, number: int) -> Json:
        code = f"service-{number % min(SERVICES, self.doctors)}"
        return {"coding": [{"system": "https://prenota.example/services", "code": code}]}


def load(http: httpx.Client, url: str, resources: Iterator[Json]) -> None:
    for chunk in chunks(resources):
        entries = [
            {
                "resource": one,
                "request": {"method": "PUT", "url": "{resourceType}/{id}".format(**one)},
            }
            for one in chunk
        ]
        bundle = {"resourceType": "Bundle", "type": "transaction", "entry": entries}
        http.post(url, json=bundle).raise_for_status()


@contextmanager
def service(folder: str, *options: str) -> Iterator[httpx.Client]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    token = issue_token(signing_key(Path(folder, "prenota.key")), "system/*.cruds", seconds=86_400)
    command = [sys.executable, "-m", "adapter", "serve", "--quiet", "--port", str(port), *options]
    command += ["--interval", "86400", "--sweep-interval", "86400", "--rate-limit", "100000"]
    headers = {"Authorization": f"Bearer {token}"}
    with (
        subprocess.Popen(command, cwd=folder) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=600) as http,
    ):
        try:
            while not _answers(http):
                if process.poll() is not None:
                    sys.exit("the service did not start")
                time.sleep(0.1)
            yield http
        finally:
            process.terminate()


def _answers(http: httpx.Client) -> bool:
    try:
        return http.get("/healthz").is_success
    except httpx.TransportError:
        return False


def seconds_of(http: httpx.Client, number: int, booked: int, pause: float = 0.1) -> float:
    """Waits for a batch, and gives the time that the worker spent in it."""
    while (batch := http.get(f"/batches/{number}").json()).get("state") not in ("done", "failed"):
        time.sleep(pause)
    if batch.get("booked") != booked:
        sys.exit(f"batch {number} booked {batch.get('booked')} of {booked}: {batch.get('error')}")
    return float(batch["seconds"])


def batch(http: httpx.Client, booked: int) -> float:
    return seconds_of(http, http.post("/batches").json()["id"], booked)


def latencies(http: httpx.Client, world: World, going_on: Callable[[int], bool]) -> list[float]:
    """Milliseconds for calls of one client: availability, status and a read, in turn."""
    paths = [
        f"/fhir/Slot?status=free&schedule={world.name}-0&_count=20",
        f"/fhir/Task?focus={world.name}-{world.first_request}",
        f"/fhir/ServiceRequest/{world.name}-{world.first_request}",
    ]
    found: list[float] = []
    while going_on(len(found)):
        began = time.perf_counter()
        http.get(paths[len(found) % len(paths)]).raise_for_status()
        found.append(1_000 * (time.perf_counter() - began))
        time.sleep(PAUSE)
    return found


def latencies_in_batch(http: httpx.Client, world: World, booked: int) -> list[float]:
    with ThreadPoolExecutor() as pool:
        running = pool.submit(batch, http, booked)
        found = latencies(http, world, lambda _: not running.done())
        running.result()
    return found


def p99(values: list[float]) -> float:
    return quantiles(values, n=100)[-1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=100_000)
    parser.add_argument("--server", metavar="URL")
    parser.add_argument("--loaded", metavar="NAME", help="reuse the Slots that a run left there")
    given = parser.parse_args()
    world, large = World(given.slots, given.loaded), max(SMALL_BATCH, given.slots // 50)
    options = ["--tag", "|".join(world.tag.values())]
    if given.server:
        options += ["--server", given.server, "--poll-overlap", str(OVERLAP)]
    with tempfile.TemporaryDirectory() as folder, httpx.Client(timeout=600) as direct:
        hospital = itertools.chain(
            () if given.loaded else world.supply(), world.requests(SMALL_BATCH)
        )
        if given.server:
            load(direct, given.server, hospital)
        else:
            with service(folder, *options, "--role", "api") as http:
                load(http, "/fhir", hospital)
        with service(folder, *options) as http:
            send = (
                partial(load, direct, given.server)
                if given.server
                else partial(load, http, "/fhir")
            )
            first, small = seconds_of(http, 1, SMALL_BATCH), []
            for _ in range(ROUNDS):
                send(world.requests(SMALL_BATCH))
                small.append(batch(http, SMALL_BATCH))
            idle, busy = latencies(http, world, lambda count: count < CALLS), list[float]()
            for _ in range(ROUNDS):
                if len(busy) < CALLS:
                    send(world.requests(large))
                    busy += latencies_in_batch(http, world, large)
    share, slowing = median(small) / first, p99(busy) / p99(idle)
    print(f"{given.slots:,} free Slots, kept in {given.server or 'SQLite'} as {world.name}")
    print(f"first batch, {SMALL_BATCH} requests: {first:.2f} s")
    print(
        f"{SMALL_BATCH} new requests, median of {ROUNDS}: {median(small):.2f} s, {share:.3f} of it"
    )
    for name, calls in (("idle", idle), (f"in batches of {large:,}", busy)):
        print(f"API {name}, {len(calls):,} calls: p50 {median(calls):.1f}, p99 {p99(calls):.1f} ms")
    print(f"p99 in a batch over p99 idle: {slowing:.2f}")
    return int(bool(given.server and share > MOST_SHARE) or slowing > MOST_SLOWING)


if __name__ == "__main__":
    sys.exit(main())
