"""Numbers for everything in a batch, so that no user's text has to enter a program."""

from collections.abc import Iterable
from itertools import count

from mapping.model import Problem


def _number(keys: Iterable[str], first: int = 0) -> dict[str, int]:
    # A set would lose what order the keys already have, which makes the sort quick.
    return dict(zip(sorted(dict.fromkeys(keys)), count(first)))


class Numbering:
    """Keys are numbered in sorted order, so the order of the input changes nothing."""

    def __init__(self, problem: Problem) -> None:
        requests = problem.requests.values()
        self.requests = _number(problem.requests)
        self.patients = _number(request.patient for request in requests)
        self.visits = _number(request.visit for request in requests)
        self.slots = _number(problem.slots)
        self.sites = _number(
            key for site in problem.sites.values() for key in (site.key, *site.part_of)
        )
        # Doctor 0 is nobody.
        self.staff = _number(
            (key for calendar in problem.calendars.values() for key in calendar.staff), first=1
        )

    def doctor(self, key: str | None) -> int:
        return 0 if key is None else self.staff[key]
