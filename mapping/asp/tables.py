"""The tables that the choice-free pass of the encodings derives. The pricer only adds them up."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mapping.errors import InputError

Term = tuple[Any, ...]
"""A function term as its name and arguments. A constant has no arguments."""
Who = int | Term
EVERYONE: Term = ("everyone",)
ANYWHERE: Term = ("anywhere",)
ALWAYS: Term = ("always",)

SIGNATURES = {
    "request": 3, "urgency": 2, "sessions": 2, "request_persona": 2,
    "barred": 4, "cost": 5, "rate": 4, "uses": 5, "limit": 3, "surcharge": 5,
    "spacing": 3, "resumes": 4, "change_cost": 2, "travel": 3, "wish": 2, "dislike": 2,
}  # fmt: skip
WHO = {"everyone": 0, "visit": 1}
WHERE = {"anywhere": 0, "site": 1, "doctor": 1, "post": 2, "shift": 2, "slot": 1}
WHEN = {
    "always": 0, "before": 1, "after": 1, "between": 2, "overlapping": 2, "shorter_than": 1,
    "day": 1, "weekday": 1, "hours": 2, "starts_in": 1, "not_inside": 1, "recurring": 3,
    "kept_above": 1,
}  # fmt: skip
_EDGES = {("edge", (edge,)) for edge in ("first", "last", "either")}


class Row(NamedTuple):
    """A bar and its reason, a cost and its term, or a use and its limit."""

    where: Term
    when: Term
    name: Any
    amount: int = 0


class Limit(NamedTuple):
    room: int
    reason: str


class Surcharge(NamedTuple):
    term: str
    first: int
    step: int
    most: int


@dataclass(slots=True)
class Need:
    """What the tables say about one request."""

    patient: int = 0
    visit: int = 0
    urgency: int = 0
    sessions: int = 0
    persona: str = ""
    spacing: tuple[int, int] = (0, 0)
    resumes: tuple[int, int, int] | None = None
    change_cost: int = 0
    rates: list[tuple[Term, str, int]] = field(default_factory=list)
    wishes: list[str] = field(default_factory=list)
    dislikes: list[str] = field(default_factory=list)


@dataclass
class Tables:
    needs: dict[int, Need]
    barred: dict[Who, list[Row]]
    costs: dict[Who, list[Row]]
    uses: dict[Who, list[Row]]
    limits: dict[Term, Limit]
    surcharges: dict[Term, Surcharge]
    travel: dict[tuple[int, int], int]

    def subset(self, requests: Collection[int]) -> "Tables":
        """The rows of some requests, less `uses` by a visit or by everyone."""
        needs = {request: self.needs[request] for request in requests}
        whos: list[Who] = [*needs, *{("visit", need.visit) for need in needs.values()}, EVERYONE]
        return Tables(
            needs,
            {who: self.barred[who] for who in whos if who in self.barred},
            {who: self.costs[who] for who in whos if who in self.costs},
            {who: self.uses[who] for who in needs if who in self.uses},
            {},
            {},
            self.travel,
        )


def read_tables(atoms: Iterable[Term]) -> Tables:
    """Sorts the derived atoms into tables. A row that a site's rule got wrong is refused."""
    found: dict[str, list[Term]] = defaultdict(list)
    for atom in atoms:
        found[atom[0]].append(atom)
    needs = {atom[1]: Need(*atom[2:]) for atom in sorted(found["request"])}
    for _, request, urgency in found["urgency"]:
        needs[request].urgency = urgency
    for _, request, sessions in found["sessions"]:
        needs[request].sessions = sessions
    for _, request, (persona,) in found["request_persona"]:
        needs[request].persona = persona
    for _, request, least, most in found["spacing"]:
        needs[request].spacing = least, most
    for _, request, after, first, last in found["resumes"]:
        needs[request].resumes = after, first, last
    for _, request, points in found["change_cost"]:
        needs[request].change_cost = points
    for _, request, measure, (term,), points in sorted(found["rate"]):
        needs[request].rates.append((measure, term, points))
    for _, request, (term,) in sorted(found["wish"]):
        needs[request].wishes.append(term)
    for _, request, (term,) in sorted(found["dislike"]):
        needs[request].dislikes.append(term)
    limits: dict[Term, Limit] = {}
    for atom in found["limit"]:
        limit = Limit(max(0, _whole(atom[2], atom)), _name(atom[3], atom))
        limits[atom[1]] = min(limit, limits.get(atom[1], limit))
    if negative := next((atom for atom in found["uses"] if _whole(atom[5], atom) < 0), None):
        raise _wrong(negative, "an amount is never negative")
    return Tables(
        needs,
        barred=_rows(found["barred"]),
        costs=_rows(found["cost"]),
        uses=_rows(found["uses"]),
        limits=limits,
        surcharges={atom[1]: Surcharge(atom[2][0], *atom[3:]) for atom in found["surcharge"]},
        travel={(one, other): seconds for _, one, other, seconds in found["travel"] if seconds},
    )


def _rows(atoms: list[Term]) -> dict[Who, list[Row]]:
    for place, role, forms in ((1, "Who", WHO), (2, "Where", WHERE), (3, "When", WHEN)):
        for term, atom in {atom[place]: atom for atom in atoms}.items():
            fine = isinstance(term, int) if role == "Who" else role == "When" and term in _EDGES
            if not fine and not _has_form(term, forms):
                known = ", ".join(f"{name}/{arity}" for name, arity in forms.items())
                raise _wrong(atom, f"{_show(term)} is not a {role}; those are {known}")
    rows = defaultdict(list)
    for atom in atoms:
        name = atom[4] if atom[0] == "uses" else _name(atom[4], atom)
        amount = _whole(atom[5], atom) if len(atom) > 5 else 0
        rows[atom[1]].append(Row(atom[2], atom[3], name, amount))
    return dict(rows)


def _has_form(term: object, forms: dict[str, int]) -> bool:
    return (
        isinstance(term, tuple)
        and forms.get(term[0]) == len(term) - 1
        and all(isinstance(argument, int) for argument in term[1:])
    )


def _name(term: object, atom: Term) -> str:
    if not isinstance(term, tuple) or not term[0]:
        raise _wrong(atom, f"{_show(term)} should be a name, such as too_far")
    return str(term[0])


def _whole(term: object, atom: Term) -> int:
    if not isinstance(term, int):
        raise _wrong(atom, f"{_show(term)} should be a whole number")
    return term


def _wrong(atom: Term, cause: str) -> InputError:
    return InputError(f"the site's rules derive {_show(atom)}: {cause}")


def _show(term: object) -> str:
    if not isinstance(term, tuple):
        return repr(term)
    return str(term[0]) + (f"({','.join(map(_show, term[1:]))})" if len(term) > 1 else "")
