"""The service's indicators: computed from the store when asked for, and kept for a while."""

import logging
import threading
import time
from typing import NamedTuple

from adapter.client import Client
from adapter.service.desk import Desk
from adapter.service.logs import describe
from mapping.fhir import Entry, Json
from mapping.fhir.index import kinds_read

log = logging.getLogger(__name__)

QUICK = 1.0
"""Seconds. Figures that take no longer are always up to date."""
REST = 10
"""Slower ones are computed again only after this many times as long."""
UNCHANGED = 300
"""Seconds for which figures last while nothing is written. Waits grow all the same."""
OLDEST = 900
"""Seconds for which old figures are given out while new ones are computed."""
_PERIODS_KEPT = 8


class _Kept(NamedTuple):
    figures: Json
    revision: int
    ended: float
    took: float


class Indicators:
    """One computation runs at a time, however many ask."""

    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._kept: dict[int, _Kept] = {}
        self._computing = threading.Lock()

    def current(self, days: int) -> Json:
        """`to` says as of when they are. The caller must not change them."""
        self._desk.need_filled()
        kept = self._kept.get(days)
        if kept and self._will_do(kept):
            return kept.figures
        if kept and kept.took > QUICK and time.monotonic() - kept.ended < OLDEST:
            if not self._computing.locked():
                threading.Thread(target=self._renew_aside, args=[days], daemon=True).start()
            return kept.figures
        return self._renewed(days)

    def _will_do(self, kept: _Kept) -> bool:
        age = time.monotonic() - kept.ended
        if kept.took > QUICK and age < REST * kept.took:
            return True
        return age < UNCHANGED and kept.revision == self._desk.scope.resources.revision()

    def _renew_aside(self, days: int) -> None:
        try:
            self._renewed(days)
        except Exception as error:
            log.warning("could not renew the indicators: %s", describe(error))

    def _renewed(self, days: int) -> Json:
        with self._computing:
            kept = self._kept.get(days)
            if kept is None or not self._will_do(kept):
                revision, began = self._desk.scope.resources.revision(), time.monotonic()
                figures = self._computed(days)
                ended = time.monotonic()
                kept = _Kept(figures, revision, ended, ended - began)
                others = [pair for pair in self._kept.items() if pair[0] != days]
                self._kept = dict([*others, (days, kept)][-_PERIODS_KEPT:])
            return kept.figures

    def _computed(self, days: int) -> Json:
        # These load the solver's libraries, which the API otherwise does without.
        from adapter.indicators import indicators_of
        from adapter.indicators.server import server_indicators

        settings, version = self._desk.settings, self._desk.version()
        policy, now = settings.policy, settings.now()
        with self._desk.scope.resources.viewing() as view:
            # A resource that is written meanwhile comes again, in its new version.
            rows = {row.key: row for row in view.since(0, kinds_read(policy))}
        entries = [Entry(row.resource) for row in rows.values() if row.text]
        if settings.server is None:
            return indicators_of(entries, policy, now, days=days, version=version)
        with Client(settings.server, version) as client:
            return server_indicators(client, settings.selection, entries, policy, now, days)
