"""When a request was made, how urgent it is, and by when it is due."""

from typing import NamedTuple

from mapping.declared import Cup, Declared
from mapping.fhir import codes
from mapping.fhir.codes import is_among
from mapping.fhir.records.orders import RequestRecord, class_among
from mapping.fhir.times import Clock, Moment
from mapping.model import DAY, Code, Urgency

_CONVERTED = {Urgency.STAT: "U", Urgency.ASAP: "B", Urgency.URGENT: "D"}


class Terms(NamedTuple):
    asked: int
    """The first contact, from which waiting is counted."""
    earliest: int | None
    deadline: int | None
    urgency: Urgency
    priority_class: str | None = None
    guessed: bool = False
    """Whether the class is a guess between D and P."""
    limit: int | None = None
    """The last second of the class's limit, where it has one, even if the guarantee lapsed."""
    lapsed: bool = False
    """Whether the patient declined an offer, so that the limit is no longer a deadline."""


def terms(
    record: RequestRecord,
    policy: Declared,
    clock: Clock,
    *,
    first_seen: Moment | None = None,
    also_coded: frozenset[Code] = frozenset(),
    declined: int | None = None,
    course_days: int = 0,
) -> Terms:
    """Raises UnreadableError. The keywords say what the request alone cannot.

    `first_seen` is when its Task was made, and `also_coded` what its code maps to. `declined` is
    the start of the earliest booking that the patient gave up. A class limits the wait for the
    first session and a deadline the last, so `course_days`, the least time between them, is added.
    """
    contact = record.first_contact or record.authored or first_seen
    asked = min(clock.near(clock.first(contact)), clock.now) if contact else clock.now
    earliest, deadline = clock.bounds(record.window)
    cup = policy.cup
    if cup is None:
        return Terms(asked, earliest, deadline, record.urgency, record.priority_class)
    stated = record.priority_class or class_among(record.categories, cup.systems.priority_class)
    name = stated or _CONVERTED.get(record.urgency, cup.guess)
    found = Terms(asked, earliest, deadline, codes.CUP_CLASSES[name], name)
    found = found._replace(guessed=not stated and name in ("D", "P"))
    if name == "U":
        limit = asked + 3_600 * cup.limits.u_hours
    else:
        last_day = (asked + clock.offset(asked)) // DAY + _days(name, record, also_coded, cup)
        limit = clock.last(Moment(last_day * DAY, None, DAY))
    if earliest is not None and earliest > limit:
        return found  # It is planned for later, as a follow-up is, and is no first access.
    if record.declined_first_offer or (declined is not None and declined <= limit):
        return found._replace(limit=limit, lapsed=True)
    due = clock.near(limit + course_days * DAY)
    return found._replace(limit=limit, deadline=due if deadline is None else min(deadline, due))


def _days(name: str, record: RequestRecord, also_coded: frozenset[Code], cup: Cup) -> int:
    if name != "D":
        return cup.limits.b_days if name == "B" else cup.limits.p_days
    stated = record.codes | also_coded
    national = [one.code for one in stated if is_among(one.system, cup.systems.catalogue)]
    if national:
        is_test = not any(code.startswith(cup.visit_codes) for code in national)
    else:
        is_test = not record.categories.isdisjoint(codes.KINDS_OF_TEST)
    return cup.limits.d_test_days if is_test else cup.limits.d_visit_days
