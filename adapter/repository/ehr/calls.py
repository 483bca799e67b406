"""Books and cancels one Appointment, in whichever form the server's profile names."""

import time

import httpx

from adapter.client import Client, server_error
from adapter.client.answers import expect_written
from adapter.client.paging import rebase
from adapter.client.responses import (
    CONFLICTS,
    WrongAnswerError,
    body_of,
    first_error_text,
    is_transient,
    retry_after,
    written_key_and_version,
)
from mapping.fhir.raw import at, key_of, objects, version_id
from mapping.fhir.reference import etag
from mapping.fhir.types import Json
from mapping.model.errors import NoAnswerError, ServerError
from mapping.model.server_profile import Writing
from mapping.rest.copies import is_live

CANCEL_TRIES = 4
_BOOK, _BOOKING = "Appointment/$book", "book the Appointment"
_REASONS = ("cancelationReason", "cancellationReason")
_LOCKED = 423


class AppointmentCalls:
    """A `NoAnswerError` means that the call may have been carried out. Any other error, that it
    was not.
    """

    def __init__(self, client: Client, form: Writing) -> None:
        self._client, self._form = client, form

    def book(self, appointment: Json, old: str | None) -> str:
        """Returns the key of the new Appointment. `$book` can end the `old` one in one step."""
        if self._form.book == "create":
            response = self._post("Appointment", appointment)
            return expect_written(response, "POST", "Appointment", _BOOKING).key
        if self._form.book == "isik":
            inputs = [{"name": "appt-resource", "resource": appointment | {"status": "proposed"}}]
            if old:
                url = f"{self._client.base_url}/{old}"
                inputs.append({"name": "cancelled-appt-id", "valueUri": url})
        else:
            state = {"id": old.partition("/")[2]} if old else {"status": "pending"}
            inputs = [{"name": "appointment-resource", "resource": appointment | state}]
        return _booked_key(self._post(_BOOK, _parameters(inputs)))

    def cancel(self, key: str, reason: Json) -> None:
        """Reads before each try, so it is safe to repeat. `reason` has the reason's element."""
        for attempt in range(1, CANCEL_TRIES + 1):
            current = self._client.read(*key.split("/"))
            if current is None:
                raise ServerError(f"could not cancel {key}: the server does not show it", 404)
            if not is_live(current):
                return
            if attempt == CANCEL_TRIES:
                break
            if attempt > 1:
                self._client.pause(attempt)
            stated = {name: reason[name] for name in _REASONS if name in reason}
            try:
                response = self._cancel(current, stated)
            except NoAnswerError:
                continue
            status = response.status_code
            if not (response.is_success or is_transient(status) or status in (*CONFLICTS, _LOCKED)):
                raise server_error(response, f"cancel {key}")
        raise ServerError(f"could not cancel {key}: the server still shows it as booked", 409)

    def _cancel(self, current: Json, reason: Json) -> httpx.Response:
        form, cancelled = self._form.cancel, current | reason | {"status": "cancelled"}
        if form == "ihe":
            body = _parameters([{"name": "appointment-resource", "resource": cancelled}])
            return self._client.send("POST", _BOOK, json=body)
        version = version_id(current)
        headers = {"If-Match": etag(version)} if version else {}
        if form == "put":
            return self._client.send("PUT", key_of(current), json=cancelled, headers=headers)
        patch: Json | list[Json] = [{"op": "replace", "path": "/status", "value": "cancelled"}]
        if form == "json-patch":
            headers["Content-Type"] = "application/json-patch+json"
        else:
            parts = [
                {"name": "type", "valueCode": "replace"},
                {"name": "path", "valueString": "Appointment.status"},
                {"name": "value", "valueCode": "cancelled"},
            ]
            patch = _parameters([{"name": "operation", "part": parts}])
        return self._client.send("PATCH", key_of(current), json=patch, headers=headers)

    def _post(self, path: str, body: Json) -> httpx.Response:
        headers = {"Prefer": "respond-async"} if self._form.respond_async else {}
        response = self._client.send("POST", path, json=body, headers=headers)
        if is_transient(response.status_code) and response.status_code != 429:
            raise NoAnswerError(str(server_error(response, _BOOKING)), response.status_code)
        link = response.headers.get("Content-Location")
        if response.status_code == 202 and link and not _found_in(response, "Appointment"):
            return self._result_at(link)
        return response

    def _result_at(self, link: str) -> httpx.Response:
        """Polls for the result of a call that the server carries out later."""
        end, attempt = time.monotonic() + self._client.timeout, 0
        while time.monotonic() < end:
            try:
                response = self._client.send("GET", rebase(link, self._client.base_url, _BOOK))
            except ServerError:
                break
            if response.status_code != 202 or _found_in(response, "Appointment"):
                # Any other failure may be that of the poll, and says nothing about the booking.
                if response.is_success or response.status_code in (400, 409, 422):
                    return response
                break
            self._client.pause(attempt := attempt + 1, retry_after(response))
        raise NoAnswerError(f"could not {_BOOKING}: the server has given no result yet")


def _parameters(inputs: list[Json]) -> Json:
    return {"resourceType": "Parameters", "parameter": inputs}


def _found_in(response: httpx.Response, kind: str) -> list[Json]:
    """Returns the resources of a type that a response is, or has in a Bundle or Parameters."""
    body = body_of(response)
    paths = ("entry.resource", "entry.response.outcome", "parameter.resource")
    every = [body, *(one for path in paths for one in at(body, path))]
    return [one for one in every if isinstance(one, dict) and one.get("resourceType") == kind]


def _booked_key(response: httpx.Response) -> str:
    """`$book` may refuse under a status of success, by an outcome or a cancelled Appointment."""
    appointments = _found_in(response, "Appointment")
    for one in appointments if response.is_success else ():
        if is_live(one) and isinstance(one.get("id"), str):
            return key_of(one)
    errors = [
        first_error_text(outcome)
        for outcome in _found_in(response, "OperationOutcome")
        if any(one.get("severity") in ("error", "fatal") for one in objects(outcome, "issue"))
    ]
    is_refusal = response.is_success or response.status_code in (404, 409, 422)
    if is_refusal and (errors or (appointments and not any(map(is_live, appointments)))):
        raise ServerError(f"could not {_BOOKING}: the server refused it", 422, "".join(errors[:1]))
    if not response.is_success:
        raise server_error(response, _BOOKING)
    key = written_key_and_version(response.headers.get("Location"), None)[0]
    if key and key.startswith("Appointment/"):
        return key
    raise WrongAnswerError(f"could not {_BOOKING}: the answer names no Appointment")
