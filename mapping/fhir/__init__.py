"""FHIR R4, R4B and R5 to a problem, and an answer back to FHIR."""

from mapping.fhir.bookings import read_bookings
from mapping.fhir.hospital import read_hospital
from mapping.fhir.index import ParseCache, fault_in
from mapping.fhir.r5 import in_r5
from mapping.fhir.transactions import after, appointment_url, transaction
from mapping.fhir.types import RESOURCE_TYPES, Bookings, Change, Entry, Hospital, Json, Version
from mapping.fhir.writing import changes, task_id

__all__ = [
    "RESOURCE_TYPES",
    "Bookings",
    "Change",
    "Entry",
    "Hospital",
    "Json",
    "ParseCache",
    "Version",
    "after",
    "appointment_url",
    "changes",
    "fault_in",
    "in_r5",
    "read_bookings",
    "read_hospital",
    "task_id",
    "transaction",
]
