"""The options of the commands that talk to a FHIR server.

| decorator | parameters |
|---|---|
| `server` | `server: ServerSettings` |
| `optional_server` | `server: ServerSettings | None` |
| `selection` | `request_filter`, `schedule_filter`: pairs of search parameter and value |
| `writing` | `write_mode: str`, `bundle_size: int` |
| `write_mode` | `write_mode: str` |

Put the last two below `server`: they add the profile to its settings.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import click

from mapping.model.errors import InputError

Command = Callable[..., Any]

_USUAL_PROFILES = {"appointment": "standard", "book": "ihe"}
_CONNECTION_OPTIONS = (
    ("--server-user", "NAME", "The user name for HTTP basic authentication."),
    ("--server-password", "TEXT", "That user's password. Prefer PRENOTA_SERVER_PASSWORD."),
    ("--server-token", "TEXT", "A fixed bearer token. Prefer PRENOTA_SERVER_TOKEN."),
    ("--client-id", "ID", "The OAuth client id. Use it with --client-secret or --client-key."),
    ("--client-secret", "TEXT", "The OAuth client secret. Prefer PRENOTA_CLIENT_SECRET."),
    ("--client-key", "FILE", "The private key for SMART Backend Services, as PEM or JWK."),
    ("--client-key-id", "KID", "The id under which the private key is registered."),
    ("--client-scope", "SCOPES", "The OAuth scopes to request."),
    ("--token-url", "URL", "The OAuth token URL. Default: the one that the server publishes."),
    ("--server-cert", "FILE", "A client certificate for mutual TLS, as PEM."),
    ("--server-cert-key", "FILE", "That certificate's private key, if it is in a separate file."),
    ("--server-ca", "FILE", "Also trust the CAs in this PEM file, for the server and for sign-in."),
)
# These parameters shape the result and do not filter it, so they would hide or add resources.
_RESULT_PARAMETER = re.compile(
    r"_(count|elements|format|(rev)?include|offset|sort|summary|total)\b"
)


def _add_options(command: Command, *options: Callable[[Command], Command]) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def _server(command: Command, *, required: bool) -> Command:
    @wraps(command)
    def with_settings(*arguments: Any, server: str | None, **values: Any) -> Any:
        from adapter.client import ServerSettings

        names = [flag[2:].replace("-", "_") for flag, _, _ in _CONNECTION_OPTIONS]
        names += ["server_timeout", "in_flight"]
        settings = {name.removeprefix("server_"): values.pop(name) for name in names}
        connection = None if server is None else ServerSettings(server, **settings)
        return command(*arguments, server=connection, **values)

    file = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)
    return _add_options(
        with_settings,
        click.option(
            "--server", metavar="URL", required=required, help="The FHIR server's base URL."
        ),
        *(
            click.option(flag, metavar=value, type=file if value == "FILE" else str, help=help)
            for flag, value, help in _CONNECTION_OPTIONS
        ),
        click.option(
            "--server-timeout",
            metavar="SECONDS",
            type=float,
            default=60,
            show_default=True,
            help="How long each call to the server may take in all.",
        ),
        click.option(
            "--in-flight",
            metavar="CALLS",
            type=click.IntRange(1, 32),
            default=2,
            show_default=True,
            help="The most transactions or searches to send at once. Fewer are sent for a while "
            "when the server is busy.",
        ),
    )


server = partial(_server, required=True)
optional_server = partial(_server, required=False)


def _parse_filter(
    _context: click.Context, _option: click.Parameter, text: str | None
) -> tuple[tuple[str, str], ...]:
    parameters = []
    for term in filter(None, (text or "").strip().removeprefix("?").split("&")):
        # parse_qsl would turn the + of a time zone offset into a space.
        name, _, value = (unquote(each).strip() for each in term.partition("="))
        if not name or not value or "?" in name:
            raise click.BadParameter(f"{term!r} is not a search parameter such as category=CODE")
        if _RESULT_PARAMETER.match(name):
            raise click.BadParameter(f"{name} is not a filter")
        parameters.append((name, value))
    return tuple(parameters)


def selection(command: Command) -> Command:
    return _add_options(
        command,
        click.option(
            "--request-filter",
            metavar="SEARCH",
            callback=_parse_filter,
            help="Book only the ServiceRequests that match, such as 'authored=ge2026-01-01'.",
        ),
        click.option(
            "--schedule-filter",
            metavar="SEARCH",
            callback=_parse_filter,
            help="Book only into the Schedules that match, such as 'actor=Location/north'.",
        ),
    )


def write_mode(command: Command) -> Command:
    @wraps(command)
    def with_profile(*arguments: Any, server_profile: str | None, **values: Any) -> Any:
        mode = values["write_mode"]
        if name := server_profile or _USUAL_PROFILES.get(mode):
            from adapter.files.server_profile import load_profile

            profile = load_profile(name)
            if values["server"] is None:
                raise InputError("--server-profile and this --write-mode need --server")
            if mode not in ("auto", profile.write_mode):
                raise InputError(f"this --server-profile is for --write-mode {profile.write_mode}")
            server = replace(values["server"], profile=profile)
            values |= {"server": server, "write_mode": profile.write_mode}
        return command(*arguments, **values)

    return _add_options(
        with_profile,
        click.option(
            "--write-mode",
            type=click.Choice(["auto", "transaction", "claim-first", *_USUAL_PROFILES]),
            default="auto",
            show_default=True,
            help="How to write bookings. `auto` uses transactions only on servers known to roll "
            "them back, and otherwise claims the Task and Slots first. `appointment` creates only "
            "the Appointment, and `book` calls the server's $book.",
        ),
        click.option(
            "--server-profile",
            metavar="NAME|FILE",
            help="How an EHR that takes only Appointments is searched and written: standard, "
            "oracle, ihe, isik, or a TOML file of your own.",
        ),
    )


def writing(command: Command) -> Command:
    return write_mode(bundle_size(command))


bundle_size = click.option(
    "--bundle-size",
    metavar="ENTRIES",
    type=click.IntRange(1, 10_000),
    default=150,
    show_default=True,
    help="The maximum number of entries in one transaction Bundle.",
)
