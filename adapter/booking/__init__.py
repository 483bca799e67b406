"""Reads a hospital from a FHIR server, and writes bookings to it: never twice, never lost."""
