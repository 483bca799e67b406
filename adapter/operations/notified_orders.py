"""Stores the orders that an EHR sends in its notifications."""

from adapter.repository.resources import ResourceRepository
from mapping.fhir.raw import at
from mapping.fhir.types import Json
from mapping.rest.validation import validate_resource
from mapping.rest.writes import Write, well_formed


def store_orders(repository: ResourceRepository, sent: Json) -> list[Json]:
    """Takes a ServiceRequest or a Bundle with some. Each keeps its id, so a repeat makes no copy.

    An order that was revoked stays so, since the EHR does not know what the office has cancelled.
    """
    every = (one for one in (sent, *at(sent, "entry.resource")) if isinstance(one, dict))
    orders = [one for one in every if one.get("resourceType") == "ServiceRequest"]
    for order in orders:
        write = well_formed(Write("PUT", "ServiceRequest", str(order.get("id", "")), order))
        validate_resource(order, repository.version(), repository.policy)
        if not repository.search(write.kind, [("_id", order["id"]), ("status", "revoked")]):
            repository.write([write], whole=True)
    return orders
