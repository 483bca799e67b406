"""Reads the tables of bars, costs and limits that the encodings derive before any choice.

Pricing only adds their rows up. A row applies to a Who, a Where and a When.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mapping.asp import link_tables
from mapping.asp.link_tables import LinkRow, TripTable
from mapping.asp.openings import RESTRICTIONS
from mapping.model.errors import InputError
from mapping.model.grouping import grouped

Term = tuple[Any, ...]
"""A function term as its name and arguments. A constant has no arguments."""
Who = int | Term
EVERYONE: Term = ("everyone",)
ANYWHERE: Term = ("anywhere",)
ALWAYS: Term = ("always",)

SIGNATURES = {
    "profile": 6, "barred": 4, "cost": 5, "rate": 4, "uses": 5, "limit": 3, "surcharge": 5,
    "spacing": 3, "resumes": 4, "change_cost": 2, "travel": 3, "wish": 2, "dislike": 2,
    "rhythm": 2, "next_days": 4, "seconds_apart": 3, "already_used": 2, **link_tables.SIGNATURES,
}  # fmt: skip
WHO = {"everyone": 0, "visit": 1}
WHERE = {"anywhere": 0, "site": 1, "doctor": 1, "post": 2, "shift": 2, "slot": 1}
WHEN = {
    "always": 0, "before": 1, "after": 1, "between": 2, "overlapping": 2, "shorter_than": 1,
    "day": 1, "weekday": 1, "hours": 2, "starts_in": 1, "not_inside": 1, "recurring": 3,
    "kept_above": 1, "outside_days": 2,
}  # fmt: skip
_NAMED_WHENS = {("edge", (edge,)) for edge in ("first", "last", "either")}
_NAMED_WHENS |= {("restricted", (str(rule),)) for rule in RESTRICTIONS}
"""The Whens whose argument is a name, and not a number."""


class TableRow(NamedTuple):
    """`name` is the reason of a bar, the term of a cost, or the limit of a use."""

    where: Term
    when: Term
    name: Any
    amount: int = 0


class Limit(NamedTuple):
    capacity: int
    reason: str


class Surcharge(NamedTuple):
    """A cost that rises by `step` with each unit of a resource, for up to `most` units."""

    term: str
    first: int
    step: int
    most: int

    def price(self, already_used: int) -> int:
        return self.first + self.step * already_used


class Spacing(NamedTuple):
    """How far apart the sessions of a course are."""

    least: int
    most: int
    seconds: tuple[int, int] | None = None
    next_days: tuple[tuple[int, int, int], ...] = ()
    """For a rhythm, each day with the first and the last that may follow it, in order."""


_SINGLE = Spacing(0, 0)


class RequestProfile(NamedTuple):
    """What the tables say about one request."""

    patient: int
    visit: int
    urgency: int
    sessions: int
    persona: str
    spacing: Spacing
    resumes: tuple[int, int, int] | None
    change_cost: int
    rates: tuple[tuple[Term, str, int], ...]
    wishes: tuple[str, ...]
    dislikes: tuple[str, ...]


@dataclass
class Tables:
    profiles: dict[int, RequestProfile]
    barred: dict[Who, list[TableRow]]
    costs: dict[Who, list[TableRow]]
    uses: dict[Who, list[TableRow]]
    limits: dict[Term, Limit]
    surcharges: dict[Term, Surcharge]
    travel: dict[tuple[int, int], int]
    links: list[LinkRow]
    trips: TripTable

    def subset(self, requests: Collection[int]) -> "Tables":
        """Returns the rows of some requests, without the `uses` of a visit or of everyone."""
        profiles = {request: self.profiles[request] for request in requests}
        visits = {("visit", profile.visit) for profile in profiles.values()}
        whos: list[Who] = [*profiles, *visits, EVERYONE]
        return Tables(
            profiles,
            {who: self.barred[who] for who in whos if who in self.barred},
            {who: self.costs[who] for who in whos if who in self.costs},
            {who: self.uses[who] for who in profiles if who in self.uses},
            {},
            {},
            self.travel,
            [link for link in self.links if link.request in profiles],
            self.trips.subset(profiles),
        )


def read_tables(atoms: Iterable[Term]) -> Tables:
    """Sorts the derived atoms into tables. A row that a site's rule got wrong is refused."""
    found = grouped((atom[0], atom) for atom in atoms)
    # Their order breaks ties between schedules, so it must not depend on the grounder.
    for name in ("limit", "surcharge"):
        found[name].sort(key=lambda atom: _sortable(atom[1]))
    limits: dict[Term, Limit] = {}
    used = {name: amount for _, name, amount in found["already_used"]}
    for atom in found["limit"]:
        limit = Limit(max(0, _whole(atom[2], atom) - used.get(atom[1], 0)), _name(atom[3], atom))
        limits[atom[1]] = min(limit, limits.get(atom[1], limit))
    if negative := next((atom for atom in found["uses"] if _whole(atom[5], atom) < 0), None):
        raise _bad_row(negative, "an amount is never negative")
    return Tables(
        _profiles(found),
        barred=_rows(found["barred"]),
        costs=_rows(found["cost"]),
        uses=_rows(found["uses"]),
        limits=limits,
        surcharges={atom[1]: Surcharge(atom[2][0], *atom[3:]) for atom in found["surcharge"]},
        travel={(one, other): seconds for _, one, other, seconds in found["travel"] if seconds},
        links=link_tables.read_links(found),
        trips=link_tables.read_trips(found),
    )


def merge_tables(parts: Sequence[Tables]) -> Tables:
    """Joins the tables of several groups of one batch's patients. Shared rows count once."""
    if len(parts) == 1:
        return parts[0]

    def union(tables: Iterable[dict[Any, Any]]) -> dict[Any, Any]:
        return dict(pair for table in tables for pair in table.items())

    def by_name(tables: Iterable[dict[Term, Any]]) -> dict[Term, Any]:
        return dict(sorted(union(tables).items(), key=lambda pair: _sortable(pair[0])))

    def rows(tables: Iterable[dict[Who, list[TableRow]]]) -> dict[Who, list[TableRow]]:
        joined: dict[Who, list[TableRow]] = {}
        for who, own in (pair for table in tables for pair in table.items()):
            joined[who] = list(dict.fromkeys(joined[who] + own)) if who in joined else own
        return joined

    trips = [it.trips for it in parts]
    return Tables(
        dict(sorted(union(it.profiles for it in parts).items())),
        barred=rows(it.barred for it in parts),
        costs=rows(it.costs for it in parts),
        uses=rows(it.uses for it in parts),
        limits=by_name(it.limits for it in parts),
        surcharges=by_name(it.surcharges for it in parts),
        travel=union(it.travel for it in parts),
        links=sorted((link for it in parts for link in it.links), key=lambda link: link.request),
        trips=TripTable(
            max(it.points for it in trips),
            *(union(tables) for tables in list(zip(*trips, strict=True))[1:]),
        ),
    )


def _sortable(term: object) -> tuple[str, object]:
    return type(term).__name__, tuple(map(_sortable, term)) if isinstance(term, tuple) else term


def _profiles(found: dict[str, list[Term]]) -> dict[int, RequestProfile]:
    change_cost = {request: points for _, request, points in found["change_cost"]}
    resumes, apart = ({it[1]: it[2:] for it in found[n]} for n in ("resumes", "seconds_apart"))
    next_days = _listed((it[1], it[2:]) for it in found["next_days"])
    rhythms = {request: next_days.get(rhythm, ()) for _, request, rhythm in found["rhythm"]}
    spacing = {
        it: Spacing(least, most, apart.get(it), rhythms.get(it, ()))
        for _, it, least, most in found["spacing"]
    }
    rates = _listed((it, (measure, term, n)) for _, it, measure, (term,), n in found["rate"])
    wishes, dislikes = (
        _listed((it, term) for _, it, (term,) in found[name]) for name in ("wish", "dislike")
    )
    return {
        it: RequestProfile(
            patient,
            visit,
            urgency,
            sessions,
            persona,
            spacing.get(it, _SINGLE),
            resumes.get(it),
            change_cost.get(it, 0),
            rates.get(it, ()),
            wishes.get(it, ()),
            dislikes.get(it, ()),
        )
        for _, it, patient, visit, urgency, sessions, (persona,) in sorted(found["profile"])
    }


def _listed(pairs: Iterable[tuple[int, Any]]) -> dict[int, tuple[Any, ...]]:
    """Returns each request's values in order."""
    return {request: tuple(sorted(values)) for request, values in grouped(pairs).items()}


def _rows(atoms: list[Term]) -> dict[Who, list[TableRow]]:
    """Many requests have the same row, so each distinct row is checked and stored once."""
    known: dict[Term, TableRow] = {}
    rows = defaultdict(list)
    for atom in atoms:
        rows[atom[1]].append(known.get(key := atom[2:]) or known.setdefault(key, _row(atom)))
    for who in rows:
        if not isinstance(who, int) and not _has_form(who, WHO):
            _check(who, "Who", WHO, next(atom for atom in atoms if atom[1] == who))
    return dict(rows)


def _row(atom: Term) -> TableRow:
    kind, _, where, when, name, *amount = atom
    _check(where, "Where", WHERE, atom)
    if when not in _NAMED_WHENS:
        _check(when, "When", WHEN, atom)
    name = name if kind == "uses" else _name(name, atom)
    return TableRow(where, when, name, _whole(amount[0], atom) if amount else 0)


def _check(term: object, role: str, forms: dict[str, int], atom: Term) -> None:
    if not _has_form(term, forms):
        known = ", ".join(f"{name}/{arity}" for name, arity in forms.items())
        raise _bad_row(atom, f"{_show(term)} is not a {role}; those are {known}")


def _has_form(term: object, forms: dict[str, int]) -> bool:
    return (
        isinstance(term, tuple)
        and forms.get(term[0]) == len(term) - 1
        and all(isinstance(argument, int) for argument in term[1:])
    )


def _name(term: object, atom: Term) -> str:
    if not isinstance(term, tuple) or not term[0]:
        raise _bad_row(atom, f"{_show(term)} should be a name, such as too_far")
    return str(term[0])


def _whole(term: object, atom: Term) -> int:
    if not isinstance(term, int):
        raise _bad_row(atom, f"{_show(term)} should be a whole number")
    return term


def _bad_row(atom: Term, cause: str) -> InputError:
    return InputError(f"the site's rules derive {_show(atom)}: {cause}")


def _show(term: object) -> str:
    if not isinstance(term, tuple):
        return repr(term)
    return str(term[0]) + (f"({','.join(map(_show, term[1:]))})" if len(term) > 1 else "")
