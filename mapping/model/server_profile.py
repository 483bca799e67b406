"""A server profile: how to read and book on an EHR that keeps its own Slots."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from mapping.model.overrides import Flag, PolicyTable

APPOINTMENT_MODES = ("appointment", "book")
"""The write modes that write only Appointments, and keep the rest in Prenota's database."""
LISTS = ("patients", "staff", "practitioners", "locations", "schedules", "slots")
PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_LISTS = {*LISTS, *(f"{name}.id" for name in LISTS), "services", "statuses"}
_INSTANTS = {"from", "until"}
_SEARCH = re.compile(r"[A-Z][A-Za-z]+(\?[^=&\s]+=[^&\s]+(&[^=&\s]+=[^&\s]+)*)?")
_BETWEEN = "date=ge{from}&date=lt{until}"


def _checked(search: str) -> str:
    if not _SEARCH.fullmatch(search):
        raise ValueError("must be a search such as Slot?schedule={schedules}&start=ge{from}")
    names = [name for name in PLACEHOLDER.findall(search) if name not in _INSTANTS]
    if unknown := set(names) - _LISTS:
        raise ValueError(f"{{{min(unknown)}}} is none of {', '.join(sorted(_LISTS | _INSTANTS))}")
    if len(names) > 1 or (names and f"={{{names[0]}}}&" not in f"{search}&"):
        raise ValueError("must have at most one list, as the whole value of a parameter")
    return search


Search = Annotated[str, AfterValidator(_checked)]


class Reading(PolicyTable):
    orders: Flag = True
    """Whether the EHR can list the open orders. If not, they are given to Prenota."""
    searches: tuple[Search, ...] = ()
    """With none, the EHR is searched as any FHIR server is."""
    appointments: tuple[Search, ...] = (
        f"Appointment?patient={{patients}}&{_BETWEEN}",
        f"Appointment?actor={{staff}}&{_BETWEEN}",
        f"Appointment?actor={{locations}}&{_BETWEEN}",
        "Appointment?slot={slots}",
    )
    by_id: tuple[str, ...] = ("Patient", "Slot", "ServiceRequest")
    """The types that can be searched by a list of `_id`. Others are read one by one."""
    services: tuple[str, ...] = ()
    """The values of `{services}`. With none, they are the codes of the open orders."""
    horizon_days: Annotated[int, Field(ge=1, le=1_826, strict=True)] = 180
    counts: Flag = True
    slot_location: str | None = None
    """The URL of the extension in which a Slot names its Location."""

    @model_validator(mode="after")
    def _finds_a_patients_appointments(self) -> Self:
        if not any("{patients" in search for search in self.appointments):
            raise ValueError("appointments needs a search by {patients}, to settle a lost reply")
        return self


class Writing(PolicyTable):
    book: Literal["create", "ihe", "isik"] = "create"
    cancel: Literal["put", "json-patch", "fhirpath-patch", "ihe"] = "put"
    elements: tuple[str, ...] = ()
    """The elements of an Appointment that may be sent. With none, all are."""
    patient_only: Flag = False
    tag: Annotated[str, Field(pattern=r"^[^|\s]+\|[^|\s]+$")] | None = None
    respond_async: Flag = False
    settle_seconds: Annotated[int, Field(ge=1, le=86_400, strict=True)] = 300
    """A booking that has no answer, and is not found for this long, is taken not to be made."""


class ServerProfile(PolicyTable):
    read: Reading = Reading()
    write: Writing = Writing()

    @property
    def write_mode(self) -> str:
        return APPOINTMENT_MODES[self.write.book != "create"]
