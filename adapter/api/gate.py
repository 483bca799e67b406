"""Every call passes here first. A path that is not listed as open needs a token.

So a new route is closed until someone opens it, and no body is read for a stranger.
"""

import hmac
import logging
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adapter.api.callers import EVERYONE, Caller
from adapter.api.context import Call, Parts, refusal_response
from adapter.api.keys import hook_secret
from adapter.api.rates import Rates
from adapter.api.tokens import Provider, Verifier
from adapter.service.logs import describe
from mapping.errors import PrenotaError, ServerError, ServerUnavailableError
from mapping.rest.outcome import RefusedError

log = logging.getLogger(__name__)

OPEN = frozenset({"/healthz", "/readyz", "/fhir/metadata", "/docs", "/openapi.json"})
HOOKS = "/hooks/"
_STRANGER = Caller("")
_HOOK = Caller("hook")


@dataclass(frozen=True, slots=True)
class Admission:
    """Who is let in. Each field is an option of `prenota serve`."""

    key: bytes = field(repr=False)
    audience: str = "prenota"
    oidc_issuer: str | None = None
    jwks_url: str | None = None
    no_auth: bool = False
    rate_limit: float = 200
    hook_secret: str | None = field(default=None, repr=False)


class Gate:
    def __init__(self, app: ASGIApp, parts: Parts, admission: Admission) -> None:
        self._app = app
        self._parts = parts
        issuer = admission.oidc_issuer
        provider = Provider(issuer, admission.jwks_url) if issuer else None
        self._verifier = Verifier(admission.key, admission.audience, provider)
        self._hook_secret = (admission.hook_secret or hook_secret(admission.key)).encode()
        self._no_auth = admission.no_auth
        self._rates = Rates(admission.rate_limit)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, began, status = Request(scope), time.perf_counter(), 0
        call = request.state.call = Call(self._parts, _STRANGER)

        async def sending(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(
                    {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
                )
            await send(message)

        try:
            app = self._app if scope["path"] in OPEN else await self._admit(request, call)
            await app(scope, receive, sending)
        except Exception as error:
            refusal = _refusal_for(error)
            if not status:
                await refusal_response(refusal)(scope, receive, sending)
        return self._record(request, call, status, time.perf_counter() - began)

    async def _admit(self, request: Request, call: Call) -> ASGIApp:
        """The application, or a refusal in its place."""
        app = self._app
        try:
            call.caller = await self._caller(request)
            bucket = f"{call.caller.name}\n{call.caller.patient}"
        except RefusedError as refusal:
            app, bucket = refusal_response(refusal), _address(request)
        if wait := self._rates.wait(bucket):
            message = f"over {self._rates.rate:g} calls a second: try again in {wait} s"
            return refusal_response(RefusedError(429, message), {"Retry-After": str(wait)})
        if self._parts.trail.full:
            raise RefusedError(503, "the access log cannot be written just now")
        return app

    async def _caller(self, request: Request) -> Caller:
        authorization = request.headers.get("authorization")
        if request.scope["path"].startswith(HOOKS):
            # HAPI sends no header for an R5 Subscription, so there the secret is in the URL.
            given = request.query_params.get("secret") or (authorization or "").partition(" ")[2]
            if not hmac.compare_digest(given.encode(errors="replace"), self._hook_secret):
                raise RefusedError(401, "a hook needs its secret")
            return _HOOK
        if self._no_auth:
            return EVERYONE
        return await run_in_threadpool(self._verifier.caller, authorization)

    def _record(self, request: Request, call: Call, status: int, seconds: float) -> None:
        """The path and query can name a patient, so only the access log gets the path."""
        path, route = request.scope["path"], request.scope.get("route")
        template = getattr(route, "path", None) or (path if path in OPEN else "other")
        self._parts.metrics.count(template, status, seconds)
        routine = path == "/metrics" or path.startswith(HOOKS)
        if path in OPEN or status == 429 or (routine and status < 400):
            return
        self._parts.trail.add(
            {
                "at": datetime.now(UTC).isoformat(timespec="milliseconds"),
                "who": call.caller.name or None,
                "address": _address(request),
                "method": request.method[:20],
                "path": path[:200],
                "status": status,
                "resources": list(dict.fromkeys(call.resources)),
                "patients": sorted(call.patients),
            }
        )


def _address(request: Request) -> str:
    return request.client.host if request.client else ""


def _refusal_for(error: Exception) -> RefusedError:
    if isinstance(error, RefusedError):
        return error
    log.error("a call failed: %s", describe(error))
    if isinstance(error, ServerUnavailableError):
        return RefusedError(
            503, "the FHIR server did not answer; a write may or may not have landed"
        )
    if isinstance(error, ServerError):
        return RefusedError(502, "the FHIR server refused this service; see the logs of both")
    if isinstance(error, PrenotaError):
        return RefusedError(503, "the database cannot be used just now")
    return RefusedError(500, "an internal error; the service's log says where")
