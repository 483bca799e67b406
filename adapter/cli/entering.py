"""What `prenota agenda` and `prenota import` share: they write to a server, or print a Bundle."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

from adapter.cli.console import write_bundle
from adapter.client import Client, ServerSettings, refuse_untagged_sandbox
from adapter.client.selection import Selection
from adapter.db import open_store
from adapter.repository.fhir_server.writing import ServerRecords
from adapter.repository.opening import open_repository
from adapter.repository.records import NoRecords, Records
from adapter.settings import Settings
from mapping.fhir import Version
from mapping.fhir.raw import tagged
from mapping.model.problem import Code
from mapping.rest.writes import request_bundle


@contextmanager
def records_of(
    server: ServerSettings | None, tag: Code | None, version: Version | None
) -> Iterator[Records]:
    if server:
        refuse_untagged_sandbox(server.url, tag)
        with Client(server, version) as client:
            yield ServerRecords(client, Selection(tag))
        return
    yield (records := NoRecords(version or Version.R4))
    writes = [
        replace(it, resource=tagged(it.resource or {}, tag)) for it in records.writes.values()
    ]
    write_bundle("transaction", request_bundle(writes, whole=True)["entry"])


@contextmanager
def own_records(settings: Settings) -> Iterator[Records]:
    """The records of a service whose database keeps the requests."""
    with open_store(settings.database) as store, closing(open_repository(settings, store)) as own:
        yield own
