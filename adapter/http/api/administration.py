"""Routes for those who run the service: batches, the access log, hooks, health and metrics."""

import json
from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from adapter.db.batches import StoredBatch
from adapter.http import threads
from adapter.http.api.reading import Kind, base
from adapter.http.context import Body, FhirResponse, TheServices, ThisCall, service_url
from adapter.operations.confirm_cancellations import confirm
from adapter.operations.notified_orders import store_orders
from mapping.model.errors import RefusedError
from mapping.rest.capabilities import capability_statement
from mapping.rest.validation import accepted_types
from mapping.rest.writes import require_stored_type

health = APIRouter(tags=["Health"])
router = APIRouter()
_OPEN: dict[str, object] = {"security": []}
_MAX_ID = 2**53
Number = Annotated[int, Path(ge=0, le=_MAX_ID)]
Before = Annotated[int | None, Query(ge=0, le=_MAX_ID, description="Only ids below this one.")]
PatientFilter = Annotated[str | None, Query(description="Only calls by or about this patient.")]


@health.get("/healthz", openapi_extra=_OPEN)
async def alive() -> Response:
    """Returns 200 as long as the process is running."""
    return JSONResponse({"status": "ok"})


@health.get("/readyz", openapi_extra=_OPEN)
def ready(services: TheServices) -> Response:
    """Returns 200 if the database can be written and any FHIR server has been read once."""
    services.scope.now()
    services.scope.write_probe.check()
    services.repository.require_ready()
    return JSONResponse({"status": "ok"})


@health.get("/metrics", response_class=PlainTextResponse)
def metrics(call: ThisCall) -> Response:
    """Returns Prometheus metrics. Needs the scope `metrics`, or one that may list batches."""
    if not call.caller.sees_metrics:
        call.caller.require("Task", "s", staff=True)
    return Response(generate_latest(call.services.metrics.registry), media_type=CONTENT_TYPE_LATEST)


@router.get("/fhir/metadata", tags=["Resources"], response_class=FhirResponse, openapi_extra=_OPEN)
@threads.server_reads.runs
def capabilities(request: Request, services: TheServices) -> Response:
    """Returns the CapabilityStatement, which lists what the service supports of FHIR's API."""
    today, accepted = datetime.now(UTC).date(), accepted_types(services.repository.policy)
    version, release = services.repository.version(), request.app.version
    kinds = tuple(filter(version.has, accepted))
    return FhirResponse(capability_statement(version, release, base(request), today, kinds))


@router.post("/batches", tags=["Batches"], status_code=202)
def start_batch(request: Request, call: ThisCall) -> Response:
    """Starts a batch now, or as soon as the running one ends."""
    call.caller.require("Task", "c", staff=True)
    return _accepted(call.services.scope.batches.ask("api"), request)


@router.post("/batches/{id}/confirm", tags=["Batches"], status_code=202)
def confirm_cancellations(id: Number, request: Request, call: ThisCall) -> Response:
    """Confirms the cancellations that this batch's report lists as `unconfirmed`, and no others.

    It starts a batch that carries them out.
    """
    call.caller.require("Task", "c", staff=True)
    call.caller.require("Appointment", "u")
    return _accepted(confirm(call.services.scope, id), request)


def _accepted(number: int, request: Request) -> Response:
    location = f"{service_url(request)}/batches/{number}"
    return JSONResponse({"id": number}, 202, {"Location": location})


@router.get("/batches", tags=["Batches"])
def list_batches(
    call: ThisCall, count: Annotated[int, Query(ge=1, le=100)] = 10, before: Before = None
) -> Response:
    """Lists the batches, newest first, each with its report."""
    call.caller.require("Task", "s", staff=True)
    found = ",".join(map(_as_json, call.services.scope.batches.latest(count, before=before)))
    return Response(f'{{"batches":[{found}]}}', media_type="application/json")


@router.get("/batches/{id}", tags=["Batches"])
def read_batch(id: Number, call: ThisCall) -> Response:
    """Returns the state of one batch, with its report if it has one."""
    call.caller.require("Task", "r", staff=True)
    if (batch := call.services.scope.batches.get(id)) is None:
        raise RefusedError(404, f"there is no batch {id}")
    return Response(_as_json(batch), media_type="application/json")


def _as_json(batch: StoredBatch) -> str:
    times = {"asked": batch.asked_at, "started": batch.started_at, "ended": batch.ended_at}
    fields: dict[str, object] = {"id": batch.number, "state": batch.state, "cause": batch.cause}
    fields |= {name: _instant(millis) for name, millis in times.items()} | batch.summary
    return f'{json.dumps(fields)[:-1]}, "report": {batch.report or "null"}}}'


def _instant(millis: int | None) -> str | None:
    if millis is None:
        return None
    return datetime.fromtimestamp(millis / 1000, UTC).isoformat(timespec="milliseconds")


@router.get("/access-log", tags=["Health"])
def access_log(
    call: ThisCall,
    patient: PatientFilter = None,
    count: Annotated[int, Query(ge=1, le=1_000)] = 100,
    before: Before = None,
) -> Response:
    """Lists who read or changed what, newest first. Needs `system/AuditEvent.s`."""
    call.caller.require("AuditEvent", "s", staff=True)
    call.services.access_log.flush()
    naming = patient and f"Patient/{patient.removeprefix('Patient/')}"
    found = call.services.scope.accesses.latest(count, before=before, naming=naming or None)
    return Response(json.dumps({"accesses": found}), media_type="application/json")


@router.api_route("/hooks/{kind}/{rest:path}", methods=["POST", "PUT"], include_in_schema=False)
@router.post("/hooks/{kind}", tags=["Hooks"], response_class=FhirResponse)
def notify(kind: Kind, request: Request, call: ThisCall, body: Body) -> Response:
    """Receives the FHIR server's notification that resources of this type have changed.

    It needs the hook secret instead of a token. The worker reads the changes from the server, so
    the body is ignored, unless it is a ServiceRequest from an EHR whose orders cannot be searched.
    """
    ehr = call.repository.settings.ehr
    is_told = ehr and ehr.profile and not ehr.profile.read.orders
    if is_told and kind == "ServiceRequest" and body.strip():
        call.touched(store_orders(call.repository, call.parse(body, request)))
    call.services.scope.state.flag(require_stored_type(kind))
    # HAPI delivers an R5 notification again and again unless the answer is a Bundle.
    return FhirResponse({"resourceType": "Bundle", "type": "transaction-response"})
