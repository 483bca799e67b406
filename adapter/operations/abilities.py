"""Reads from a CapabilityStatement how Prenota can book on a server, and with which scopes."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from adapter.client import Client
from adapter.client.client import rest_of
from adapter.repository.fhir_server.guarded import choose_mode
from mapping.fhir.raw import at, objects
from mapping.fhir.resolve.index import resource_types_read
from mapping.fhir.types import Json
from mapping.model.policy import Policy
from mapping.model.server_profile import ServerProfile

_READS = {
    "Patient": (),
    "ServiceRequest": ("status",),
    "Schedule": ("actor",),
    "Slot": ("schedule", "start", "status"),
    "Appointment": ("actor", "based-on", "date", "identifier", "patient", "slot"),
    "Task": ("code", "focus", "identifier", "status"),
}
_WRITES = {"Slot": ("update",), "Task": ("create", "update"), "Appointment": ("create",)}
_CANCELS = {"put": "update", "json-patch": "patch", "fhirpath-patch": "patch"}
_FOLLOWED = ("Patient", "Schedule", "Slot", "Appointment", "Practitioner", "PractitionerRole")


class Diagnosis(NamedTuple):
    """A problem stops some request from being booked. A note makes bookings worse, or slower."""

    level: Literal["ok", "note", "problem"]
    text: str


def abilities(client: Client, policy: Policy, write_mode: str) -> Iterator[Diagnosis]:
    """Reports what the CapabilityStatement rules out. What it does not mention is not reported."""
    rest, profile = rest_of(client.capabilities()), client.profile
    listed = {str(each.get("type")): each for each in objects(rest, "resource")}
    faults = list(_faults(listed, *_needs(profile)))
    if profile and profile.write_mode == "book" and listed and not _book_operations(rest):
        faults.append("It lists no Appointment/$book.")
    yield from (Diagnosis("problem", fault) for fault in faults)
    if faults:
        yield Diagnosis("note", _advice(client, rest, listed))
    elif profile:
        how = "through its $book" if profile.write_mode == "book" else "as Appointments alone"
        yield Diagnosis("ok", f"Bookings will be written {how}. Keep --database: it has the rest.")
    elif choose_mode(client, write_mode) == "transaction":
        yield Diagnosis("ok", "Bookings will be written in atomic transactions.")
    else:
        yield Diagnosis(
            "note",
            "Bookings will be written claim-first, which is safe and slower. If you know that "
            "this server rolls failed transactions back, use --write-mode transaction.",
        )
    if not faults:
        yield from _scopes(client, policy)
    if not (profile or client.serves("Subscription")):
        yield Diagnosis("note", "It has no Subscriptions, so the service will only poll.")
    if not client.serves("Flag"):
        yield Diagnosis("note", "It has no Flags, so needs must be stated on the Patient.")


Needs = dict[str, tuple[str, ...]]


def _needs(profile: ServerProfile | None) -> tuple[Needs, Needs]:
    """Returns, by type, the search parameters and the interactions that a way of writing needs."""
    if profile is None:
        return _READS, _WRITES
    unused = {"Task", *(() if profile.read.orders else ["ServiceRequest"])}
    reads = {kind: names for kind, names in _READS.items() if kind not in unused}
    if profile.read.searches:
        reads = {}
        for search in (*profile.read.searches, *profile.read.appointments):
            kind, _, query = search.partition("?")
            names = (term.partition("=")[0] for term in query.split("&") if term)
            if kind in _READS:
                reads[kind] = tuple(dict.fromkeys((*reads.get(kind, ()), *names)))
    form = profile.write
    writes = ("create" if form.book == "create" else None, _CANCELS.get(form.cancel))
    return reads, {"Appointment": tuple(filter(None, writes))}


def _faults(listed: dict[str, Json], reads: Needs, writes: Needs) -> Iterator[str]:
    for kind in reads if listed else ():
        if (support := listed.get(kind)) is None:
            yield f"It does not serve {kind}."
            continue
        for what, path, needed in (
            ("interactions", "interaction.code", ("search-type", *writes.get(kind, ()))),
            ("search parameters", "searchParam.name", reads[kind]),
        ):
            offered = at(support, path)
            if offered and (missing := [name for name in needed if name not in offered]):
                yield f"{kind} lacks the {what} {', '.join(missing)}."
        if kind in writes and kind != "Appointment" and support.get("versioning") == "no-version":
            yield f"{kind} has no versions, so a booking cannot be guarded."


def _book_operations(rest: Json) -> list[Json]:
    own = [one for one in objects(rest, "resource") if one.get("type") == "Appointment"]
    every = (one for holder in (rest, *own) for one in objects(holder, "operation"))
    return [one for one in every if str(one.get("name")).lstrip("$") == "book"]


def _advice(client: Client, rest: Json, listed: dict[str, Json]) -> str:
    """Names a way of writing that the server does offer."""
    if not any(_faults(listed, _READS, _WRITES)):
        return "It lets Slots and Tasks be written, so use --write-mode auto, with no profile."
    if operations := _book_operations(rest):
        name = "isik" if "gematik.de" in str(operations) else "ihe"
        return f"It has $book, so use --write-mode book --server-profile {name}."
    if "create" not in at(listed.get("Appointment"), "interaction.code"):
        return "It takes no Appointment, so Prenota can only watch: use `prenota serve --shadow`."
    maker = f"{client.software} {client.capabilities().get('publisher')}".casefold()
    is_oracle = "cerner" in maker or "oracle" in maker
    profile = "--server-profile oracle" if is_oracle else "with a --server-profile for its searches"
    return f"It takes Appointments, so use --write-mode appointment {profile}."


def _scopes(client: Client, policy: Policy) -> Iterator[Diagnosis]:
    """The scopes are written as in SMART 2."""
    profile, kinds = client.profile, set(resource_types_read(policy))
    if profile and profile.read.searches:
        searched = (search.partition("?")[0] for search in profile.read.searches)
        kinds = {*searched, *_FOLLOWED, "Location", "HealthcareService", "Device"}
    read = sorted(kind for kind in kinds if client.serves(kind) and client.version.has(kind))
    yield Diagnosis("ok", f"Scopes to read or shadow: {' '.join(f'system/{it}.rs' for it in read)}")
    writes = "system/Appointment.cu" + ("" if profile else " system/Slot.u system/Task.cud")
    yield Diagnosis("ok", f"Further scopes to book: {writes}")
