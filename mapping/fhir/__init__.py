"""FHIR R4, R4B and R5 to a problem, and an answer back to FHIR."""

from mapping.fhir.types import RESOURCE_TYPES, Bookings, Change, Entry, Hospital, Json, Version

__all__ = ["RESOURCE_TYPES", "Bookings", "Change", "Entry", "Hospital", "Json", "Version"]
