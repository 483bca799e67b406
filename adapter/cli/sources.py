"""Reads what `prenota indicators` and `prenota plan` need, from files or from a server."""

import logging

import click
from click.core import ParameterSource

from adapter.client import Client, ServerSettings
from adapter.client.selection import Selection
from adapter.files import read_files
from adapter.repository.fhir_server.history import server_history
from adapter.repository.fhir_server.reading import read_server
from adapter.repository.history import ResourceHistory
from mapping.fhir import Entry, Version
from mapping.model.errors import InputError
from mapping.model.policy import Policy

log = logging.getLogger(__name__)


def history_of(
    files: tuple[str, ...],
    server: ServerSettings | None,
    selection: Selection,
    policy: Policy,
    now: int,
    days: int,
    version: Version | None,
) -> ResourceHistory:
    typed = click.get_current_context().get_parameter_source("server")
    if (files and typed is ParameterSource.COMMANDLINE) or not (files or server):
        raise InputError("give either FILE... or --server URL")
    if server and not files:
        with Client(server, version) as client:
            known = map(Entry, read_server(client, selection, policy, now))
            return server_history(client, selection, known, policy, now, days)
    reading = read_files(files, version)
    for entry in reading.skipped:
        log.warning("could not read %s: %s", entry.resource, entry.message)
    return ResourceHistory(reading, version, None, selection.has_tag)
