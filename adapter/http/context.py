"""The FastAPI dependencies that routes share: the services, the current call and its body."""

import asyncio
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

from fastapi import Depends, Request, Response
from starlette.requests import ClientDisconnect

from adapter.db.scope import Scope
from adapter.files import parse_body
from adapter.files.limits import LIMITS, MIB, TooLargeError, format_size
from adapter.http.access_log import AccessLogWriter
from adapter.http.cache_warmer import Traffic
from adapter.http.callers import Caller
from adapter.http.metrics import Metrics
from adapter.operations.indicators.cached import Indicators
from adapter.repository.resources import ResourceRepository
from mapping.fhir.raw import key_of
from mapping.fhir.types import Json, Version
from mapping.model.errors import InputError, RefusedError
from mapping.rest.outcome import outcome_of
from mapping.rest.search_values import patients_of

if TYPE_CHECKING:
    from adapter.operations.front_desk import FrontDesk
    from adapter.operations.planning import Capacities

FHIR_JSON = "application/fhir+json"
LARGEST_BODY = 16 * MIB
BODY_TIMEOUT = 120
_BODY_LIMITS = replace(LIMITS, text_bytes=LARGEST_BODY, values=2_000_000, tags=1_000_000)


@dataclass(frozen=True)
class Services:
    """The long-lived objects that all the calls of one process share."""

    scope: Scope
    repository: ResourceRepository
    access_log: AccessLogWriter
    metrics: Metrics
    indicators: Indicators
    traffic: Traffic

    @cached_property
    def front_desk(self) -> "FrontDesk":
        """It is imported on first use, because it loads the solver's libraries."""
        from adapter.operations.front_desk import FrontDesk

        return FrontDesk(self.repository)

    @cached_property
    def capacities(self) -> "Capacities":
        from adapter.operations.planning import Capacities

        return Capacities(self.repository)


@dataclass(slots=True)
class Call:
    """One HTTP call, with the resources and patients that its access log entry will name."""

    services: Services
    caller: Caller
    resources: list[str] = field(default_factory=list)
    patients: set[str] = field(default_factory=set)

    @property
    def repository(self) -> ResourceRepository:
        return self.services.repository

    @property
    def base_url(self) -> str | None:
        """The FHIR server's base URL, or None if the service keeps the resources itself."""
        return self.services.scope.resources.base_url

    def touched(self, resources: Iterable[Json]) -> None:
        """Records the resources for the access log, except those that are about no patient."""
        for resource in resources:
            if patients := patients_of(resource, self.base_url):
                self.resources.append(key_of(resource))
                self.patients |= patients

    def parse(self, body: bytes, request: Request) -> Json:
        r5 = self.repository.version() is Version.R5
        try:
            return parse_body(body, request.headers.get("content-type"), r5=r5, limits=_BODY_LIMITS)
        except InputError as error:
            status = 413 if isinstance(error, TooLargeError) else 400
            raise RefusedError(status, str(error)) from None


def service_url(request: Request) -> str:
    """Returns `--public-url`, or else the URL that the caller used, with no trailing slash.

    Every absolute URL in an answer starts with it.
    """
    url: str = request.app.state.pages.logins.url(request)
    return url


async def _call(request: Request) -> Call:
    call: Call = request.state.call
    return call


async def _services(request: Request) -> Services:
    services: Services = request.app.state.services
    return services


async def _body(request: Request) -> bytes:
    return await read_body(request, LARGEST_BODY)


async def read_body(request: Request, max_bytes: int) -> bytes:
    too_large = RefusedError(413, f"the body is over {format_size(max_bytes)}: send it in parts")
    if int(request.headers.get("content-length") or 0) > max_bytes:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_TIMEOUT):
            async for chunk in request.stream():
                body += chunk
                if len(body) > max_bytes:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise RefusedError(408, f"the whole body must arrive within {BODY_TIMEOUT} s") from None
    return bytes(body)


ThisCall = Annotated[Call, Depends(_call)]
TheServices = Annotated[Services, Depends(_services)]
Body = Annotated[bytes, Depends(_body)]


class FhirResponse(Response):
    media_type = FHIR_JSON

    def render(self, content: Any) -> bytes:
        try:
            return json.dumps(content, ensure_ascii=False).encode()
        except UnicodeEncodeError:
            return json.dumps(content).encode()


def openapi_body(example: Json, **more: bool) -> Json:
    """Describes a FHIR request body for /openapi.json."""
    schema = {"type": "object", "required": ["resourceType"]}
    return {"requestBody": {**more, "content": {FHIR_JSON: {"schema": schema, "example": example}}}}


def refusal_response(refusal: RefusedError, headers: Mapping[str, str] | None = None) -> Response:
    usual = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}
    headers = {**usual.get(refusal.status, {}), **(headers or {})}
    return FhirResponse(outcome_of(refusal), refusal.status, headers)
