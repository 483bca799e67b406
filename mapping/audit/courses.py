"""The rules about the sessions of one request."""

from collections import Counter
from collections.abc import Iterator, Sequence

from mapping.answer import Session
from mapping.audit.placed import Breach, Placed, local_day
from mapping.model import Problem


def counts(problem: Problem, sessions: Sequence[Session], *, whole: bool) -> Iterator[Breach]:
    """No request has too many sessions nor, when courses must be `whole`, too few."""
    for key, count in Counter(session.request for session in sessions).items():
        request = problem.requests.get(key)
        if request and (count > request.sessions or (whole and count < request.sessions)):
            yield Breach("session_count", key, f"Sessions booked: {count} of {request.sessions}.")


def gaps(in_order: Sequence[Placed]) -> Iterator[Breach]:
    latest: dict[str, tuple[int, int]] = {}
    for one in in_order:
        key, held = one.request.key, one.request.held
        before = latest.get(key)
        if before is None and held is not None:
            before = held.start, local_day(held.start, held.offset)
        latest[key] = one.session.start, one.day
        if before is None:
            continue
        slot, days = one.slots[0].key, one.day - before[1]
        if one.session.start <= before[0]:
            yield Breach("session_gap", key, f"{slot} does not start after the session before.")
            continue
        for least, most in one.request.gaps:
            if days < least or (most is not None and days > most):
                allowed = f"at least {least}" if most is None else f"{least} to {most}"
                message = f"Days from the session before to {slot}: {days}, not {allowed}."
                yield Breach("session_gap", key, message)
