"""The service's first batch on a busy server, against paging through its Slots and Appointments.

    python -m benchmarks.first_batch [--slots 100000] [--server URL [--loaded NAME]]

Three Slots in ten are taken, each by an Appointment of another system. With no --server it starts
a HAPI of its own, on PostgreSQL if HAPI_POSTGRESQL has a JDBC URL. The server must hold nothing
else, as no tag is used. Exits with 1 if the batch takes over 1.5 times as long as the paging.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx

from adapter.db.resources import chunks
from benchmarks.run_hapi import QUIET_SECONDS, hapi
from benchmarks.service import SLOTS_A_DOCTOR, SMALL_BATCH, World, load, seconds_of, service
from mapping.fhir import Json

MOST_RATIO = 1.5
BOOKED_PATIENTS = 10_000


def busy_hospital(world: World) -> Iterator[list[Json]]:
    """Yields the resources in stages, each after those that it refers to."""
    supply = list(world.supply())
    slots = [one for one in supply if one["resourceType"] == "Slot"]
    yield supply[: -len(slots)]
    yield [world.one("Patient", number) for number in range(BOOKED_PATIENTS)]
    taken = [(number, slot) for number, slot in enumerate(slots) if number % 10 < 3]
    for _, slot in taken:
        slot["status"] = "busy"
    yield slots
    yield [_appointment(world, number, slot) for number, slot in taken]


def _appointment(world: World, number: int, slot: Json) -> Json:
    doctor = world.to("Practitioner", number // SLOTS_A_DOCTOR)
    actors = (world.to("Patient", number % (BOOKED_PATIENTS - 1)), doctor)
    return world.one(
        "Appointment",
        number,
        status="booked",
        start=slot["start"],
        end=slot["end"],
        slot=[world.to("Slot", number)],
        participant=[{"actor": actor, "status": "accepted"} for actor in actors],
    )


def page_through(http: httpx.Client, url: str | None) -> int:
    count = 0
    while url:
        page = http.get(url, headers={"Cache-Control": "no-cache"}).raise_for_status().json()
        count += len(page.get("entry", ()))
        url = next((link["url"] for link in page["link"] if link["relation"] == "next"), None)
    return count


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=100_000)
    parser.add_argument("--server", metavar="URL")
    parser.add_argument("--loaded", metavar="NAME", help="reuse the Slots that a run left there")
    given = parser.parse_args()
    world = World(given.slots, given.loaded)
    with hapi(given.server) as url, httpx.Client(timeout=600) as direct:
        with ThreadPoolExecutor(2) as pool:
            for stage in () if given.loaded else busy_hospital(world):
                list(pool.map(partial(load, direct, url), map(iter, chunks(stage, 5_000))))
        time.sleep(0 if given.loaded else QUIET_SECONDS)
        load(direct, url, world.requests(SMALL_BATCH))
        print(f"Loaded as {world.name}", flush=True)
        searches = [f"{url}/{kind}?_count=500" for kind in ("Slot", "Appointment")]
        for _ in range(2):  # The first time only warms the server, and takes twice as long.
            began = time.perf_counter()
            read = sum(page_through(direct, search) for search in searches)
        paging = time.perf_counter() - began
        print(f"paging through {read:,} resources: {paging:.1f} s", flush=True)
        with tempfile.TemporaryDirectory() as folder, service(folder, "--server", url) as http:
            first = seconds_of(http, 1, SMALL_BATCH, pause=1)
    print(f"first batch: {first:.1f} s, {first / paging:.2f} times as long")
    return int(first > MOST_RATIO * paging)


if __name__ == "__main__":
    sys.exit(main())
