"""The FHIR client: authenticated requests, safe retries, and searches that are never cut short."""

from adapter.client.answers import refusal
from adapter.client.client import Client
from adapter.client.settings import Server, refuse_untagged_sandbox

__all__ = ["Client", "Server", "refusal", "refuse_untagged_sandbox"]
