"""Chooses the API's repository, by where the requests' states are kept."""

from adapter.db import Store
from adapter.repository.database.resources import DatabaseResources
from adapter.repository.ehr.copying import prepare_database
from adapter.repository.ehr.resources import EhrResources
from adapter.repository.fhir_server.resources import ServerResources
from adapter.repository.resources import ResourceRepository
from adapter.settings import Settings


def open_repository(settings: Settings, store: Store) -> ResourceRepository:
    scope = settings.scope(store)
    prepare_database(settings, scope)
    if settings.ehr:
        return EhrResources(settings, scope, settings.ehr)
    if settings.server:
        return ServerResources(settings, scope, settings.server)
    return DatabaseResources(settings, scope)
