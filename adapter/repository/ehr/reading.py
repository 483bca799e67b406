"""Reads an EHR with only the searches that its profile lists."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from urllib.parse import unquote

from adapter.client import Client
from adapter.client.client import escape, token
from adapter.client.selection import Selection
from adapter.processes import threads
from adapter.repository.fhir_server.direct import AT_ONCE
from adapter.repository.fhir_server.gathering import ACTORS, STAFF, ResourceFetcher
from adapter.repository.fhir_server.reading import (
    LOOK_BACK,
    read_around,
    read_server,
    search_instant,
)
from mapping.fhir.raw import at, key_of
from mapping.fhir.reference import of_kind, server_keys
from mapping.fhir.times import parse_instant
from mapping.fhir.types import Json
from mapping.model.errors import ServerError
from mapping.model.policy import Policy
from mapping.model.problem import DAY, HORIZON
from mapping.model.server_profile import LISTS, PLACEHOLDER, Reading
from mapping.rest.copies import is_live, with_slot_locations

_KINDS = (("Patient",), STAFF, ("Practitioner",), ("Location",), ("Schedule",), ("Slot",))


class EhrReader(ResourceFetcher):
    """Serves one read. What it finds gathers in `found`."""

    def __init__(self, client: Client, selection: Selection, policy: Policy, now: int) -> None:
        super().__init__(client)
        assert client.profile is not None
        self._profile: Reading = client.profile.read
        self._selection, self._policy, self._now = selection, policy, now

    def everything(self, orders: list[Json], named: set[str]) -> list[Json]:
        """Reads what a batch needs. `orders` are the open ones that only Prenota has.

        `named` are the keys of the EHR's orders and Slots that are wanted whatever their status.
        """
        if not self._profile.searches:
            self.keep(read_server(self.client, self._selection, self._policy, self._now))
            if more := [*orders, *self.keep(self._selected(named - self.found.keys()))]:
                around = read_around(self.client, self._policy, self._now, more, self.found)
                self.keep(one for one in around if key_of(one) not in self.found)
            return list(self.found.values())
        self.follow(orders, "Patient")
        span = self._now, self._now + self._profile.horizon_days * DAY
        for search in self._profile.searches:
            found = self._search(search, self._lists(self.found, orders), span, selected=True)
            self.follow(found, "Patient", "Schedule", *ACTORS)
        more = self.keep(self._selected(named - self.found.keys()))
        self.follow(more, "Patient", "Schedule", *ACTORS)
        self._place_schedules()
        self._appointments(self.found.keys() - of_kind(self.found, "Slot"))
        live = list(filter(is_live, self.held(self.found, "Appointment")))
        self.follow(live, "Slot", "Schedule", *ACTORS)
        self._place_schedules()
        return list(self.found.values())

    def about(self, patients: set[str]) -> list[Json]:
        """Reads these patients, with their needs and their Appointments."""
        found = self.keep(self.fetch(patients))
        if found and not self._profile.searches:
            self.keep(read_around(self.client, self._policy, self._now, found))
        elif found:
            for search in self._profile.searches:
                if "{patients" in search:
                    span = self._now, self._now + HORIZON
                    self._search(search, self._lists(patients), span, selected=True)
            self._appointments(patients)
        # A Slot that is read for its Appointment's sake is marked busy, whatever the EHR says.
        return [one for one in self.found.values() if one["resourceType"] != "Slot"]

    def near(self, appointments: Sequence[Json], keys: Collection[str]) -> list[Json]:
        """Returns the Appointments of these people, rooms and Slots around the given ones."""
        starts = [parse_instant(one["start"]) or 0 for one in appointments]
        span, lists = (min(starts) - DAY, max(starts) + DAY), self._lists(keys)
        found = (self._search(search, lists, span) for search in self._profile.appointments)
        return list({key_of(one): one for some in found for one in some}.values())

    def fetch(self, references: set[str]) -> list[Json]:
        if not self._profile.searches:
            return super().fetch(references)
        listed = of_kind(references, *self._profile.by_id)
        single = sorted(references - listed - self.sought - self.found.keys())
        self.sought.update(single)
        with threads(AT_ONCE) as pool:
            return [*super().fetch(listed), *filter(None, pool.map(self._read, single))]

    def _place_schedules(self) -> None:
        if url := self._profile.slot_location:
            self.keep(with_slot_locations(self.found.values(), url))

    def _read(self, key: str) -> Json | None:
        kind, _, id = key.partition("/")
        try:
            return self.client.read(kind, id) if self.client.serves(kind) else None
        except ServerError as error:
            if error.status != 403:
                raise
            return None  # One restricted record must not stop the batch.

    def _selected(self, keys: set[str]) -> list[Json]:
        """An order that the selection no longer has stays unread, as Prenota would then book it."""
        orders = of_kind(keys, "ServiceRequest")
        if search := self._selection.search("ServiceRequest"):
            ids = (key.partition("/")[2] for key in orders)
            return [*self.ask("ServiceRequest", "_id", ids, search), *self.fetch(keys - orders)]
        return self.fetch(keys)

    def _appointments(self, keys: Collection[str]) -> None:
        span, lists = (self._now - LOOK_BACK, self._now + HORIZON), self._lists(keys)
        for search in self._profile.appointments:
            self.follow(self._search(search, lists, span), *ACTORS)

    def _lists(self, keys: Collection[str], orders: Iterable[Json] = ()) -> dict[str, set[str]]:
        lists = {name: of_kind(keys, *kinds) for name, kinds in zip(LISTS, _KINDS, strict=True)}
        lists |= {
            f"{name}.id": {key.partition("/")[2] for key in some} for name, some in lists.items()
        }
        codings = [
            coding
            for order in (*orders, *self.held(keys, "ServiceRequest"))
            for coding in (*at(order, "code.coding"), *at(order, "code.concept.coding"))
            if isinstance(coding, dict) and "system" in coding and "code" in coding
        ]
        ordered = {token(str(one["system"]), str(one["code"])) for one in codings}
        statuses = set(map(escape, self._policy.fhir.request_statuses))
        return lists | {"services": set(self._profile.services) or ordered, "statuses": statuses}

    def _search(
        self,
        search: str,
        lists: Mapping[str, set[str]],
        span: tuple[float, float],
        *,
        selected: bool = False,
    ) -> list[Json]:
        for name, instant in zip(("{from}", "{until}"), span, strict=True):
            search = search.replace(name, search_instant(instant))
        kind, _, query = search.partition("?")
        terms = (term.partition("=") for term in query.split("&") if term)
        params = [(name, unquote(value)) for name, _, value in terms]
        params += self._selection.search(kind) if selected else []
        for place, (name, value) in enumerate(params):
            if (listed := PLACEHOLDER.fullmatch(value)) and listed[1] in lists:
                others = params[:place] + params[place + 1 :]
                return self.keep(self.ask(kind, name, lists[listed[1]], others))
        return self.keep(self.search(kind, params))


def involved(appointments: Iterable[Json], rooms: Iterable[str]) -> set[str]:
    """Returns the keys of the people, rooms and Slots whose time these Appointments take."""
    return server_keys(list(appointments), "Patient", "Slot", *STAFF).union(rooms)
