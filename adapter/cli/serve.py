"""`prenota serve` runs the HTTP API, the web pages and the booking worker."""

import logging
import re
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click

from adapter.cli import options, server_options, service_options
from adapter.cli.server_options import Command
from adapter.cli.service_options import NumberRange, http_url
from mapping.model.errors import InputError
from mapping.model.rollout import Rollout

_MONTH = 31 * 86_400
_ORIGIN = re.compile(r"\*|https?://([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?", re.ASCII)


def _seconds(flag: str, minimum: float, default: float, help: str) -> Callable[[Command], Command]:
    allowed = NumberRange(minimum, _MONTH)
    return click.option(
        flag, metavar="SECONDS", type=allowed, default=default, show_default=True, help=help
    )


def _origins(_context: click.Context, _option: click.Parameter, text: str) -> tuple[str, ...]:
    """Returns the origins as a browser sends them: in lower case, and without a default port."""
    origins = [each.removesuffix("/") for each in text.lower().replace(",", " ").split()]
    for origin in origins:
        if not _ORIGIN.fullmatch(origin):
            raise click.BadParameter(f"{origin!r} is not an origin such as https://portal.example")
    return tuple(re.sub(r"^(http:.*):80$|^(https:.*):443$", r"\1\2", each) for each in origins)


@click.command()
@server_options.optional_server
@service_options.host
@service_options.port
@_seconds("--interval", 0.1, 60, "The time between batches. A stat request starts one at once.")
@_seconds("--sweep-interval", 1, 3_600, "The time between full reads of the server.")
@_seconds("--poll-overlap", 1, 60, "How far polls overlap, to catch slow commits.")
@_seconds("--lease-seconds", 1, 15, "How long a worker may be silent before another takes over.")
@click.option(
    "--hook-url",
    metavar="URL",
    callback=http_url,
    help="This service's URL as the FHIR server sees it. If set, Prenota subscribes to changes.",
)
@click.option(
    "--hook-secret",
    metavar="TEXT",
    help="The secret for Subscriptions that you create. Prefer PRENOTA_HOOK_SECRET.",
)
@click.option(
    "--role",
    type=click.Choice(["all", "api", "worker"]),
    default="all",
    show_default=True,
    help="Run everything, only the API, or only the worker. They must share one --database.",
)
@service_options.signing_key
@service_options.audience
@click.option(
    "--oidc-issuer",
    metavar="URL",
    callback=http_url,
    help="Accept access tokens from this OpenID Connect provider.",
)
@click.option(
    "--jwks-url",
    metavar="URL",
    callback=http_url,
    help="The URL of that provider's keys. Default: the one in its discovery document.",
)
@click.option(
    "--oidc-client-id",
    metavar="ID",
    help="Prenota's client id at that provider, which lets people sign in to the web pages.",
)
@click.option(
    "--oidc-client-secret",
    metavar="TEXT",
    help="That client's secret, if it has one. Prefer PRENOTA_OIDC_CLIENT_SECRET.",
)
@click.option(
    "--office-role",
    metavar="NAME",
    default="prenota-office",
    show_default=True,
    help="The provider's role or group whose members may use the office console.",
)
@service_options.public_url
@click.option(
    "--cors-origins",
    metavar="ORIGINS",
    default="",
    callback=_origins,
    help="The web origins whose scripts may call the API, separated by commas, or * for all.",
)
@click.option(
    "--smtp-url",
    metavar="URL",
    help="Send e-mail to patients: smtp://HOST:PORT, smtp+starttls://… or smtps://…."
    " With USER:PASSWORD@ in it, prefer PRENOTA_SMTP_URL.",
)
@click.option("--mail-from", metavar="ADDRESS", help="The sender of that e-mail.")
@click.option(
    "--sms-gateway",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Send SMS to patients, through the HTTP gateway that this TOML file describes.",
)
@click.option(
    "--message-templates",
    metavar="FOLDER",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The hospital's own wording of those messages.",
)
@click.option("--no-auth", is_flag=True, help="Turn authentication off. Allowed only on localhost.")
@click.option(
    "--rate-limit",
    metavar="CALLS",
    type=NumberRange(0.01, 1e6),
    default=200,
    show_default=True,
    help="HTTP requests per second for each caller. A burst may use five seconds' worth.",
)
@click.option(
    "--keep-days",
    metavar="DAYS",
    type=click.IntRange(1, 36_600),
    default=400,
    show_default=True,
    help="How long to keep batch reports, the access log and finished work.",
)
@click.option(
    "--log-format",
    type=click.Choice(["json", "text"]),
    default="json",
    show_default=True,
    help="The format of the log.",
)
@click.option(
    "--shadow",
    is_flag=True,
    help="Only read the server, and compare what Prenota would book with what the hospital books.",
)
@click.option(
    "--book-service",
    metavar="CODES",
    default="",
    help="Book only these services, each as SYSTEM|CODE or CODE, separated by commas. The rest "
    "are shadowed.",
)
@click.option(
    "--propose",
    is_flag=True,
    help="Propose times for a clerk to accept, except for the services of --book-service.",
)
@options.database
@options.tag
@server_options.selection
@server_options.writing
@options.policy
@options.rules
@options.time_limit
@options.cluster
@options.fhir_version
@options.fixed_now
def command(host: str, port: int, role: str, log_format: str, **given: Any) -> None:
    """Run the service, which books requests as they arrive.

    With --server, it reads and books on that FHIR server. Without it, the service stores the FHIR
    resources in its own database.
    """
    from adapter import logs
    from adapter.cli import serving
    from adapter.client.auth import trusting
    from adapter.client.selection import Selection
    from adapter.http.auth_middleware import AuthSettings
    from adapter.http.signing_key import hook_secret, signing_key
    from adapter.settings import MessageSettings, Settings

    _check_options(given)
    given |= {"ehr": None, "rollout": _rollout(given)}
    if given["rollout"] and given["rollout"].writes_nothing:
        given["server"] = replace(given["server"], read_only=True)
    # The identity provider needs this option even when there is no --server to take it.
    if server_ca := click.get_current_context().params["server_ca"]:
        trusting(server_ca)
    if given["no_auth"] and host not in ("127.0.0.1", "::1", "localhost"):
        raise InputError(f"--no-auth would open patients' data to all who can reach {host}")
    with serving.listen(host, port) as listener:
        key = signing_key(given["signing_key"])
        given |= {
            "key": key,
            "server_ca": server_ca,
            "hook_secret": given["hook_secret"] or hook_secret(key),
            "selection": Selection(given["tag"], given["request_filter"], given["schedule_filter"]),
            "fixed_now": given["now"],
            "json_logs": log_format == "json",
            "quiet": not logging.getLogger("adapter").isEnabledFor(logging.INFO),
        }
        given["messages"] = None
        if given["smtp_url"] or given["sms_gateway"]:
            if not given["public_url"] and (role == "worker" or host in ("0.0.0.0", "::")):
                raise InputError("the links in messages need --public-url")
            given["messages"] = MessageSettings(
                given["public_url"] or serving.url_of(listener),
                key,
                templates=given["message_templates"],
                ca=server_ca,
                **{name: given[name] for name in ("smtp_url", "mail_from", "sms_gateway")},
            )
        settings = Settings(**{field.name: given[field.name] for field in fields(Settings)})
        auth = AuthSettings(**{field.name: given[field.name] for field in fields(AuthSettings)})
        if settings.messages:
            from adapter.messages.messenger import channels_of

            channels_of(settings)  # A wrong setting stops the service at its start.
        logs.start(as_json=settings.json_logs, quiet=settings.quiet)
        serving.serve(settings, auth, listener, role=role)


def _check_options(given: dict[str, Any]) -> None:
    from adapter.client import refuse_untagged_sandbox

    for name, needs in (
        ("hook_url", "server"),
        ("request_filter", "server"),
        ("schedule_filter", "server"),
        ("shadow", "server"),
        ("book_service", "server"),
        ("propose", "server"),
        ("smtp_url", "mail_from"),
        ("mail_from", "smtp_url"),
        ("jwks_url", "oidc_issuer"),
        ("oidc_client_id", "oidc_issuer"),
        ("oidc_client_secret", "oidc_client_id"),
    ):
        if given[name] and not given[needs]:
            raise InputError(f"--{name} needs --{needs}".replace("_", "-"))
    if given["hook_secret"] and not re.fullmatch(r"[\w-]{16,}", given["hook_secret"], re.ASCII):
        raise InputError("--hook-secret must be at least 16 letters, digits, - or _")
    if given["no_auth"] and "*" in given["cors_origins"]:
        raise InputError("--no-auth with --cors-origins '*' would open patients' data to any site")
    for name in ("book_service", "propose", "hook_url", "smtp_url", "sms_gateway"):
        if given["shadow"] and given[name]:
            flag = name.replace("_", "-")
            raise InputError(f"--shadow writes and sends nothing: drop it, or drop --{flag}")
    if given["hook_url"] and given["server"].profile:
        raise InputError(
            "--hook-url creates Subscriptions, and this --write-mode writes only Appointments: "
            "have the EHR call /hooks with --hook-secret"
        )
    if given["server"] and not given["shadow"]:
        refuse_untagged_sandbox(given["server"].url, given["tag"])


def _rollout(given: dict[str, Any]) -> Rollout | None:
    from mapping.fhir.read.values import parse_token

    if not (given["shadow"] or given["book_service"] or given["propose"]):
        return None
    names = given["book_service"].split(",") if given["book_service"] else ()
    services = frozenset(parse_token(name.strip()) for name in names)
    if not all(service.code for service in services):
        raise InputError("--book-service takes codes such as SYSTEM|CODE, separated by commas")
    return Rollout(services, given["propose"])
