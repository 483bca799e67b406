"""Prenota: a FHIR scheduling adapter."""
