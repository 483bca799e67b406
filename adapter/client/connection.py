"""Sends HTTP requests to one server with its credentials, and retries where that is safe."""

import logging
import math
import random
import ssl
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import httpx

from adapter.client.auth import sign_in, tls_context
from adapter.client.deadline import deadline, send_in_time
from adapter.client.in_flight import InFlightLimit
from adapter.client.responses import is_transient, retry_after
from adapter.client.settings import ServerSettings, same_origin
from mapping.fhir.types import Json
from mapping.model.errors import NoAnswerError, ServerError, ServerUnavailableError

log = logging.getLogger(__name__)
# httpx logs each URL, and a search's URL names patients.
logging.getLogger("httpx").setLevel(logging.WARNING)

Pairs = Sequence[tuple[str, str]]
Params = Mapping[str, str] | Pairs

FHIR_JSON = "application/fhir+json"
ATTEMPTS = 6
LONGEST_PAUSE = 120
LONGEST_SIGN_IN_WAIT = 600
"""A mistaken `Retry-After` of the token endpoint must not stop a service until it restarts."""
_BUSY = (429, 502, 503, 504)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def pairs(params: Params) -> list[tuple[str, str]]:
    return list(params.items() if isinstance(params, Mapping) else params)


class Connection:
    """Safe to share between threads."""

    def __init__(self, server: ServerSettings) -> None:
        self.base_url = server.url
        self.sleep: Callable[[float], object] = time.sleep
        self.retry_seconds = math.inf
        """How long after a call's first try another may start."""
        self._credentials = sign_in(server, self._exchange_for_token)
        self._sign_in_at = -math.inf
        self.timeout = server.timeout
        self.in_flight = InFlightLimit(server.in_flight)
        self.read_only = server.read_only
        self._http = httpx.Client(
            verify=tls_context(server),
            headers={"User-Agent": "prenota", "Accept": "application/json"},
        )
        if server.user or server.token or server.client_id:
            for url in map(httpx.URL, filter(None, (server.url, server.token_url))):
                if url.scheme == "http" and url.host not in _LOOPBACK:
                    log.warning("credentials go to %s unencrypted: use https", url.host)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def request(
        self,
        method: str,
        path: str,
        *,
        json: Json | list[Json] | None = None,
        params: Params = (),
        headers: Mapping[str, str] | None = None,
    ) -> httpx.Response:
        """Sends once, whatever the status. `path` is relative to the base URL, or under it.

        The timeout covers the whole call, from getting a token to the last byte of the answer.
        """
        url = path if path.startswith(("http://", "https://")) else self._under_base(path)
        if not same_origin(url, self.base_url):
            raise ServerError(f"refused to send a request to a host other than {self.base_url}")
        if self.read_only and method != "GET":
            raise ServerError("nothing is written to the server in shadow mode")
        # HAPI answers a repeated search from a cache, unless told not to.
        sent = {"Accept": FHIR_JSON, "Cache-Control": "no-cache", **(headers or {})}
        if json is not None:
            sent.setdefault("Content-Type", FHIR_JSON)
        # Even empty params would replace the query of a paging link.
        query = pairs(params) or None
        with deadline(self.timeout):
            for _ in range(2):
                if authorization := self._credentials.header():
                    sent["Authorization"] = authorization
                response = self._exchange(method, url, json=json, params=query, headers=sent)
                if response.status_code != 401 or not self._credentials.forget(authorization):
                    break
        return response

    def send(
        self,
        method: str,
        path: str,
        *,
        json: Json | list[Json] | None = None,
        params: Params = (),
        headers: Mapping[str, str] | None = None,
        repeatable: bool = False,
        attempts: int = ATTEMPTS,
        before_retry: Callable[[], object] | None = None,
    ) -> httpx.Response:
        """Like `request`, with retries.

        A write is tried again only when it cannot have been carried out, or is `repeatable`.
        """
        repeatable = repeatable or method == "GET"
        attempt, last_start = 0, time.monotonic() + self.retry_seconds

        def may_retry(wait: float) -> bool:
            in_time = time.monotonic() + max(wait, 0) < last_start
            return attempt < attempts and wait <= LONGEST_PAUSE and in_time

        while True:
            attempt += 1
            try:
                response = self.request(method, path, json=json, params=params, headers=headers)
            except ServerUnavailableError as error:
                self.in_flight.record(pushed_back=True)
                asked = self._sign_in_at - time.monotonic()
                worth_it = repeatable or not isinstance(error, NoAnswerError)
                if not (worth_it and may_retry(asked)):
                    raise
            else:
                status, asked = response.status_code, retry_after(response)
                self.in_flight.record(pushed_back=status in _BUSY)
                worth_it = status == 429 or (repeatable and is_transient(status))
                if not (worth_it and may_retry(asked)):
                    return response
            self.pause(attempt, asked)
            if before_retry:
                before_retry()

    def pause(self, attempt: int, at_least: float = 0) -> None:
        """Backs off for a random time, so that two writers that collided do not collide again."""
        backoff = 0.125 * 2 ** min(attempt, 6) * random.uniform(0.5, 1)
        seconds = min(max(at_least, backoff), LONGEST_PAUSE)
        if seconds >= 2:
            log.info("trying the server again in %.0f s", seconds)
        self.sleep(seconds)

    def _under_base(self, path: str) -> str:
        return f"{self.base_url}/{path.lstrip('/')}" if path else self.base_url

    def _exchange_for_token(self, method: str, url: str, **content: Any) -> httpx.Response:
        """Once the token endpoint has asked for a wait, no thread calls it until that is over."""
        if (left := self._sign_in_at - time.monotonic()) > 0:
            raise ServerUnavailableError(
                f"could not get an access token: its issuer asks for a wait of {left:.0f} s", 429
            )
        response = self._exchange(method, url, **content)
        if is_transient(response.status_code):
            self._sign_in_at = time.monotonic() + min(retry_after(response), LONGEST_SIGN_IN_WAIT)
        return response

    def _exchange(self, method: str, url: str, **content: Any) -> httpx.Response:
        host = httpx.URL(url).netloc.decode()
        try:
            return send_in_time(self._http, method, url, **content)
        except httpx.RequestError as error:
            if advice := _tls_advice(error):
                raise ServerError(f"no secure connection to {host}: {advice}") from None
            if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError):
                raise ServerUnavailableError(f"cannot reach {host}: {error}") from None
            late = isinstance(error, httpx.TimeoutException)
            what = "did not answer in time (--server-timeout)" if late else "broke the connection"
            raise NoAnswerError(f"{host} {what}") from None


def _tls_advice(error: BaseException) -> str | None:
    cause: BaseException | None = error
    while cause and not isinstance(cause, ssl.SSLError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"{cause.verify_message}; for a private CA give --server-ca"
    reason = str(getattr(cause, "reason", ""))
    if "CERTIFICATE" in reason or "UNKNOWN_CA" in reason:
        return "it wants a client certificate that it trusts (--server-cert)"
    return "it does not speak TLS on this port" if "WRONG_VERSION" in reason else None
