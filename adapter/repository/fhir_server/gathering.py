"""Fetches resources from a FHIR server by search and by reference, and none of them twice."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from adapter.client import Client
from adapter.client.answers import expect_page
from adapter.client.client import OnPage, escape, token
from adapter.client.connection import Pairs
from adapter.client.responses import is_refusal
from mapping.fhir.raw import child, key_of
from mapping.fhir.reference import find_references, of_kind, server_key
from mapping.fhir.types import Json
from mapping.model.errors import ServerError, ServerUnavailableError

log = logging.getLogger(__name__)

REQUIRED = ("Patient", "ServiceRequest", "Schedule", "Slot", "Appointment", "Task")
STAFF = ("Practitioner", "PractitionerRole", "Device")
DIRECTORY = ("Location", "HealthcareService", "Practitioner", "PractitionerRole")
ACTORS = (*DIRECTORY, "Device")
_KINDS_BY_ELEMENT = {
    "subject": ("Patient",),
    "actor": ACTORS,
    "performer": ("Practitioner",),
    "generalPractitioner": ("Practitioner",),
    "practitioner": ("Practitioner",),
    "location": ("Location",),
    "locationReference": ("Location",),
    "partOf": ("Location",),
}
_REFUSED: WeakKeyDictionary[Client, set[str]] = WeakKeyDictionary()
"""The refused searches that were already logged, so that each poll does not log them again."""


class ResourceFetcher:
    def __init__(self, client: Client, known: Iterable[str] = ()) -> None:
        """References in `known` are not followed."""
        self.client = client
        self.found: dict[str, Json] = {}
        self.sought = set(known)
        self.on_kept: OnPage | None = None
        self._has_any: dict[object, bool] = {}

    def keep(self, resources: Iterable[Json]) -> list[Json]:
        kept = list(resources)
        self.found.update((key_of(resource), resource) for resource in kept)
        if self.on_kept and kept:
            self.on_kept(kept)
        return kept

    def search(self, kind: str, params: Pairs, on_page: OnPage | None = None) -> list[Json]:
        return self.client.search(kind, params, on_page) if self._is_served(kind) else []

    def ask(self, kind: str, name: str, values: Iterable[str], params: Pairs = ()) -> list[Json]:
        return self.client.search_any(kind, name, values, params) if self._is_served(kind) else []

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """Logs a refused search, which a batch can do without. An outage is still raised."""
        try:
            yield
        except ServerUnavailableError:
            raise
        except ServerError:
            if what not in (told := _REFUSED.setdefault(self.client, set())):
                told.add(what)
                log.warning("the server does not let us search for %s", what)

    def ask_if_allowed(self, kind: str, name: str, values: Iterable[str]) -> list[Json]:
        """Searches for an optional type. Most servers hold none of it, which one quick search
        shows.
        """
        with self.optional(f"{kind}, so what it says is not taken into account"):
            if (wanted := list(values)) and self.client.serves(kind) and self.has_any(kind):
                return self.keep(self.ask(kind, name, wanted))
        return []

    def has_any(self, kind: str, params: Pairs = ()) -> bool:
        if (key := (kind, *params)) not in self._has_any:
            short = [*params, ("_count", "1"), ("_elements", "id")]
            response = self.client.send("GET", kind, params=short)
            if is_refusal(response.status_code):
                self._has_any[key] = True
            else:
                page = expect_page(response, kind, f"search for {kind}")
                self._has_any[key] = "entry" in page or bool(page.get("total"))
        return self._has_any[key]

    def _is_served(self, kind: str) -> bool:
        served = self.client.serves(kind)
        if not served and kind in REQUIRED and kind not in self.client.unused:
            raise ServerError(f"the server does not serve {kind} resources, which booking needs")
        return served

    def held(self, references: Iterable[str], *kinds: str) -> list[Json]:
        return [
            self.found[name] for name in sorted(of_kind(references, *kinds)) if name in self.found
        ]

    def fetch(self, references: set[str]) -> list[Json]:
        missing = references - self.sought - self.found.keys()
        self.sought |= missing
        ids = defaultdict(list)
        for reference in sorted(missing):
            kind, _, id = reference.partition("/")
            ids[kind].append(id)
        return [each for kind, some in ids.items() for each in self.ask(kind, "_id", some)]

    def follow(self, resources: list[Json], *kinds: str) -> list[Json]:
        """Fetches the resources of these types that are referred to, directly or indirectly."""
        followed: list[Json] = []
        while resources:
            named = (
                server_key(link, self.client.base_url) for _, link in find_references(resources)
            )
            fetched = self.keep(self.fetch(of_kind(filter(None, named), *kinds)))
            resources = fetched + self.named_in(resources, kinds, again=False)
            followed += resources
        return followed

    def named_in(
        self, resources: list[Json], kinds: Collection[str] = ACTORS, *, again: bool = True
    ) -> list[Json]:
        """Fetches the resources that are referred to by identifier alone."""
        wanted = defaultdict(list)
        for name, link in find_references(
            [each for each in resources if each["resourceType"] != "Appointment"]
        ):
            system, value = map(child(link, "identifier").get, ("system", "value"))
            if "reference" in link or not isinstance(value, str) or not value:
                continue
            search = token(system, value) if isinstance(system, str) else escape(value)
            for kind in [link["type"]] if "type" in link else _KINDS_BY_ELEMENT.get(name, ()):
                if kind in kinds and (again or f"{kind}?{search}" not in self.sought):
                    self.sought.add(f"{kind}?{search}")
                    wanted[kind].append(search)
        return self.keep(
            each for kind, some in wanted.items() for each in self.ask(kind, "identifier", some)
        )
