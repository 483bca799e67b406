"""Reads from a FHIR server. A search returns everything that matches, or fails."""

import logging
import re
import time
from collections.abc import Callable, Iterable, Iterator
from urllib.parse import quote

import httpx

from adapter.client.answers import (
    expect_page,
    expect_resource,
    expect_written,
    is_absent,
    is_refused,
)
from adapter.client.connection import Connection, Pairs, Params, pairs
from adapter.client.paging import PageRefusedError, pages
from adapter.client.responses import WrongAnswerError, http_date
from adapter.client.settings import ServerSettings
from mapping.fhir.raw import child, objects
from mapping.fhir.types import Json, Version
from mapping.fhir.versions import from_capabilities
from mapping.model.errors import ServerError

log = logging.getLogger(__name__)

PAGE = 500
LONGEST_LIST = 3_500
"""The most characters of comma-separated values in one URL. Web servers often allow only 8 kB."""
MAX_ALTERNATIVES = 100
DEEPEST_SPLIT = 40
_BY_UPDATE = [("_sort", "_lastUpdated")]
_CACHED = {"Cache-Control": "max-age=3600"}
"""Told not to use its cache, HAPI takes a second to build its CapabilityStatement again."""
OnPage = Callable[[list[Json]], object]


class Client(Connection):
    def __init__(self, server: ServerSettings, version: Version | None = None) -> None:
        super().__init__(server)
        self._version = version
        self._capabilities: Json | None = None
        self._summary_statement: Json | None = None
        self.profile = profile = server.profile
        self._can_count = profile is None or profile.read.counts
        self.unused = (
            {"Task", *(() if profile.read.orders else ["ServiceRequest"])} if profile else ()
        )
        """The types that Prenota keeps in its own database, and never asks this server for."""
        self._order: dict[str, Pairs] = {}
        """The sort order to ask for, for each type of which the server has refused a page."""

    def capabilities(self) -> Json:
        """Returns the whole CapabilityStatement. HAPI's is 1.5 MB, so other methods use its
        summary.
        """
        if self._capabilities is None:
            self._capabilities = self._statement(self.send("GET", "metadata", headers=_CACHED))
        return self._capabilities

    @property
    def version(self) -> Version:
        return self._version or from_capabilities(self._summary())

    @property
    def software(self) -> str:
        stated = child(self._summary(), "software")
        return " ".join(str(stated[key]) for key in ("name", "version") if key in stated)

    @property
    def is_hapi(self) -> bool:
        """Whether it is HAPI's JPA server. A facade built on HAPI has its name but not its
        behaviour.
        """
        operations = [each.get("name") for each in objects(rest_of(self._summary()), "operation")]
        return self.software.startswith("HAPI FHIR") and "get-resource-counts" in operations

    def takes_transactions(self) -> bool:
        return self.is_hapi or any(
            each.get("code") == "transaction"
            for each in objects(rest_of(self.capabilities()), "interaction")
        )

    def serves(self, kind: str) -> bool:
        """False only if the type is not used, or the server lists its types without it."""
        if kind in self.unused:
            return False
        listed = objects(rest_of(self._summary()), "resource")
        return not listed or any(each.get("type") == kind for each in listed)

    def server_time(self) -> float:
        """Reads the server's clock, which stamps its writes and may be far from this machine's."""
        response = self.send("GET", "Schedule", params={"_id": "prenota-clock"})
        if not is_refused(response, "read the server's clock"):
            expect_page(response, "Schedule", "read the server's clock")
        return http_date(response.headers.get("Date", "")) or time.time()

    def read(self, kind: str, id: str) -> Json | None:
        """None when the resource never existed, or was deleted."""
        response = self.send("GET", f"{kind}/{quote(id, safe='')}")
        doing = f"read {kind}/{id}"
        return None if is_absent(response, doing) else expect_resource(response, kind, doing, id)

    def expect_deleted(self, response: httpx.Response, key: str) -> None:
        """Checks the answer to a DELETE. An empty one proves nothing, so a read must confirm it."""
        is_empty = response.is_success and response.content.strip() in (b"", b"{}")
        if not is_empty:
            expect_written(response, "DELETE", key, f"delete {key}")
        elif self.read(*key.split("/")):
            raise WrongAnswerError(f"could not delete {key}: the server still has it")

    def history(self, kind: str, since: str) -> list[tuple[str, Json | None]]:
        """Returns the id and newest version of all that changed since then. None means deleted."""
        newest: dict[str, Json | None] = {}
        params = [("_since", since), ("_count", str(PAGE))]
        for page in pages(self, f"{kind}/_history", params, f"read the history of {kind}"):
            for entry in objects(page, "entry"):
                request = child(entry, "request")
                named = re.search(
                    rf"\b{kind}/([^/?]+)", f"{request.get('url')} ? {entry.get('fullUrl')}"
                )
                resource = child(entry, "resource")
                if id := resource.get("id") or (named and named[1].strip()):
                    gone = request.get("method") == "DELETE" or not resource
                    newest.setdefault(str(id), None if gone else resource)
        return list(newest.items())

    def search(self, kind: str, params: Params = (), on_page: OnPage | None = None) -> list[Json]:
        """`on_page` sees matches as they arrive. Only the result is sure to be complete."""
        return list(self._search_all(kind, pairs(params), (), 0, on_page).values())

    def search_any(
        self, kind: str, name: str, values: Iterable[str], params: Params = ()
    ) -> list[Json]:
        """Searches for any of the values, however many they are. They must already be escaped."""
        lists = _lists(sorted(set(values)), self.in_flight.current)
        searches = [[(name, ",".join(some)), *pairs(params)] for some in lists]
        results = self.in_flight.map(lambda search: self.search(kind, search), searches)
        return list({each["id"]: each for found in results for each in found}.values())

    def count(self, kind: str, params: Params = ()) -> int | None:
        """None when the server will not count."""
        for way in ({"_summary": "count"}, {"_total": "accurate", "_count": "1"}):
            page = self._first_page(kind, [*pairs(params), *way.items()]) or {}
            if isinstance(total := page.get("total"), int):
                return total
        return None

    def _first_page(self, kind: str, params: Params) -> Json | None:
        """Returns the first page of a search, or None if the server does not take that search."""
        response, doing = self.send("GET", kind, params=params), f"search for {kind}"
        return None if is_refused(response, doing) else expect_page(response, kind, doing)

    def _summary(self) -> Json:
        if self._summary_statement is None:
            # This is the first contact: a wrong address should be reported soon.
            response = self.send(
                "GET", "metadata", params={"_summary": "true"}, headers=_CACHED, attempts=4
            )
            refused = response.status_code in (400, 422, 501)
            self._summary_statement = self.capabilities() if refused else self._statement(response)
        return self._summary_statement

    def _statement(self, response: httpx.Response) -> Json:
        return expect_resource(response, "CapabilityStatement", f"read {self.base_url}/metadata")

    def _search_all(
        self, kind: str, params: Pairs, span: Pairs, depth: int, on_page: OnPage | None = None
    ) -> dict[str, Json]:
        """Returns by id all the matches that were last updated within a span of time.

        A server can cut a search short without saying so, and a missing Appointment means a double
        booking. So the matches are counted, and a search that falls short is split by time of
        update.
        """
        if own := [value for name, value in params if name == "_lastUpdated"]:
            # A server may refuse a second lower bound, so the caller's own begins the span.
            params, span = [one for one in params if one[0] != "_lastUpdated"], _narrow(span, *own)
        query = [*params, *span]
        for _ in range(3):
            found, certain = self._paged(kind, query, on_page)
            expected = None if certain else self._expected(kind, query)
            if expected is None or len(found) >= expected:
                return found
            stamps = sorted(
                {str(child(each, "meta").get("lastUpdated", "")) for each in found.values()} - {""}
            )
            if not stamps or depth >= DEEPEST_SPLIT or _is_moment(span):
                continue
            # Usually the rest is newer: it lay past the cut, or arrived while we read.
            found |= self._search_all(kind, params, _narrow(span, f"gt{stamps[-1]}"), depth + 1)
            if len(found) < expected:
                middle = stamps[len(stamps) // 2]
                for bounds in ([f"lt{middle}"], [f"ge{middle}", f"le{middle}"], [f"gt{middle}"]):
                    found |= self._search_all(kind, params, _narrow(span, *bounds), depth + 1)
            if len(found) >= min(expected, self._expected(kind, query) or 0):
                return found
        raise ServerError(
            f"the server counts {expected} {kind} resources but gives only {len(found)}, "
            "and booking on part of them is unsafe: raise its limit on search results"
        )

    def _paged(
        self, kind: str, query: Pairs, on_page: OnPage | None = None
    ) -> tuple[dict[str, Json], bool]:
        """Returns the matches on every page, and whether it is certain that none is missing.

        Medplum refuses an `_offset` past 10,000, but pages by cursor when it sorts by time of
        update. If a server refuses a page in that order too, the search counts as cut short.
        """
        found: dict[str, Json] = {}
        certain = False
        order = self._order.get(kind)
        unsorted = [each for each in query if each[0] != "_sort"]
        params = [*([*unsorted, *order] if order else query), ("_count", str(PAGE))]
        try:
            for number, page in enumerate(pages(self, kind, params, f"search for {kind}"), 1):
                resources = (child(entry, "resource") for entry in objects(page, "entry"))
                matches = [
                    one
                    for one in resources
                    if one.get("resourceType") == kind and isinstance(one.get("id"), str)
                ]
                found.update((one["id"], one) for one in matches)
                if on_page:
                    on_page(matches)
                certain = number == 1 and page.get("total") == len(found) < PAGE
                if number % 20 == 0:
                    log.info("read %d %s resources so far", len(found), kind)
        except PageRefusedError:
            if order is None:
                sorts = self._first_page(kind, [*unsorted, *_BY_UPDATE, ("_count", "1")])
                self._order[kind] = _BY_UPDATE if sorts else ()
                if sorts:
                    return self._paged(kind, query)
            if self._expected(kind, query) is None:
                raise
            certain = False
        return found, certain

    def _expected(self, kind: str, query: Pairs) -> int | None:
        total = self.count(kind, query) if self._can_count else None
        if total is None and self._can_count:
            self._can_count = False
            log.warning("the server does not count matches, so a short search would go unnoticed")
        return total


def rest_of(statement: Json) -> Json:
    """Returns the `rest` element of a CapabilityStatement that describes the server."""
    return next((rest for rest in objects(statement, "rest") if rest.get("mode") != "client"), {})


def escape(value: str) -> str:
    """Escapes text, so that it is one literal value of a search parameter."""
    return re.sub(r"([\\,|$])", r"\\\1", value)


def token(system: str, code: str) -> str:
    return f"{escape(system)}|{escape(code)}"


def _lists(values: list[str], in_flight: int) -> Iterator[list[str]]:
    """Splits the values to fit in URLs and, if they are many, to use every call in flight."""
    most = min(MAX_ALTERNATIVES, max(MAX_ALTERNATIVES // 2, -(-len(values) // in_flight)))
    some: list[str] = []
    length = 0
    for value in values:
        size = len(quote(value, safe="")) + 3
        if some and (length + size > LONGEST_LIST or len(some) == most):
            yield some
            some, length = [], 0
        some.append(value)
        length += size
    if some:
        yield some


def _narrow(span: Pairs, *bounds: str) -> Pairs:
    """Returns the span with a new lower bound (`gt`, `ge`), upper bound (`lt`, `le`) or both."""
    by_side = {bound[0]: bound for bound in (*(value for _, value in span), *bounds)}
    return [("_lastUpdated", bound) for bound in by_side.values()]


def _is_moment(span: Pairs) -> bool:
    return len(span) == 2 and span[0][1][2:] == span[1][1][2:]
