"""The limit on calls in flight falls when the server pushes back, and grows again."""

import threading
import time

import httpx
import pytest
import respx

from adapter.client import Client, ServerSettings
from adapter.client.in_flight import ANSWERS_PER_STEP, InFlightLimit
from tests.mapping.fhir.builders import bundle

OK = httpx.Response(200, json={"resourceType": "Slot", "id": "s1"})


def most_at_once(limit, expected):
    """Each call waits until the expected number are running, so fewer would break the barrier."""
    running, seen, together = [], [], threading.Barrier(expected, timeout=10)

    def call(number):
        running.append(number)
        together.wait()
        time.sleep(0.005)
        seen.append(len(running))
        running.remove(number)
        return number

    assert list(limit.map(call, range(4 * expected))) == list(range(4 * expected))
    return max(seen)


@pytest.mark.parametrize(
    "answer", [httpx.Response(429), httpx.Response(503), httpx.ReadTimeout("slow")]
)
def test_the_limit_halves_and_then_grows_to_what_the_hospital_set(answer):
    with respx.mock, Client(ServerSettings("http://ehr.test/fhir", in_flight=4)) as client:
        client.sleep = lambda _: None
        respx.get().mock(side_effect=[answer, *[OK] * 5 * ANSWERS_PER_STEP])
        assert most_at_once(client.in_flight, 4) == 4
        client.read("Slot", "s1")
        assert most_at_once(client.in_flight, 2) == 2
        for _ in range(4 * ANSWERS_PER_STEP):
            client.read("Slot", "s1")
        assert most_at_once(client.in_flight, 4) == 4


def test_a_conflict_is_no_sign_of_a_busy_server():
    with respx.mock, Client(ServerSettings("http://ehr.test/fhir", in_flight=4)) as client:
        respx.post().respond(409)
        client.send("POST", "")
        assert client.in_flight.current == 4


def test_one_call_always_goes_ahead_even_inside_another():
    limit = InFlightLimit(2)
    for _ in range(5):
        limit.record(pushed_back=True)
    assert list(limit.map(lambda count: sum(limit.map(abs, range(count))), [3, 4])) == [3, 6]


@pytest.mark.parametrize(("count", "sizes"), [(50, [50]), (100, [50, 50]), (250, [50, 100, 100])])
def test_a_long_list_of_values_is_shared_among_the_calls_in_flight(count, sizes):
    with respx.mock, Client(ServerSettings("http://ehr.test/fhir")) as client:
        route = respx.get().respond(json=bundle([], "searchset") | {"total": 0})
        client.search_any("Slot", "_id", map(str, range(count)))
        lists = [call.request.url.params["_id"].split(",") for call in route.calls]
    assert sorted(map(len, lists)) == sizes
    assert sorted(int(value) for some in lists for value in some) == list(range(count))
