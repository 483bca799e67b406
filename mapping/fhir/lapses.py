"""What a request's cancelled Appointments still mean for it."""

from mapping.fhir.causes import TURNED_DOWN, Cause
from mapping.fhir.diary import Diary, Lapse
from mapping.fhir.index import Item, has_valid_id
from mapping.fhir.parts import last_updated
from mapping.fhir.standing import TAKEN, named_by


def declined(diary: Diary, request: str) -> frozenset[str]:
    """The Slots that it is not given again."""
    return frozenset(
        slot
        for one in diary.lapsed.get(request, ())
        if one.item.record.status == "cancelled" and one.item.record.cause in TURNED_DOWN
        for slot in one.slots
    )


def unanswered(diary: Diary, request: str) -> list[Lapse]:
    """The offers that it let expire."""
    return [
        one
        for one in diary.lapsed.get(request, ())
        if one.item.record.cause == Cause.HOLD_EXPIRED and one.is_offer
    ]


def unreplaced(diary: Diary, request: str) -> list[Lapse]:
    """Our bookings for it that were cancelled, and that no other has replaced."""
    lapses = [one for one in diary.lapsed.get(request, ()) if one.was_booked]
    if not lapses:
        return []
    done = {one.item.record.replaces for one in (*diary.by_request.get(request, ()), *lapses)}
    return [
        one
        for one in lapses
        if one.item.record.ours and one.item.key not in done and has_valid_id(one.item.resource)
    ]


def unreleased(diary: Diary, request: str, task: Item | None) -> dict[str, list[Item]]:
    """By Appointment that someone else cancelled, its Slots that are still to be freed.

    The Task names an Appointment until its Slots are freed, so that they are freed only once.
    """
    lapses = diary.lapsed.get(request, ())
    named = named_by(task.resource) if task and lapses else ()
    found = {
        one.item.key: [
            slot
            for slot in filter(None, map(diary.index.items.get, one.slots))
            if _is_left_over(diary, slot, one.item)
        ]
        for one in lapses
        if one.item.key in named and one.item.record.ours and not one.item.fault
        if one.item.record.status in ("cancelled", "entered-in-error")
    }
    return {key: slots for key, slots in found.items() if slots}


def _is_left_over(diary: Diary, slot: Item, appointment: Item) -> bool:
    if slot.kind != "Slot" or slot.fault or slot.resource["status"] not in TAKEN:
        return False
    placed = diary.placed(slot)
    if placed is None or placed.offer is None or placed.rota.closed or placed.offer.closed:
        return False
    if placed.span.start <= diary.clock.now:
        return False
    # Whoever wrote it after the cancellation may have given it to someone that we cannot see.
    written, ended = last_updated(slot.resource), last_updated(appointment.resource)
    if written and ended and written > ended:
        return False
    return bool(len(diary.by_slot.get(slot.key, ())) < slot.record.capacity)
