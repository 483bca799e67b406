"""Where a FHIR server is, and how to sign in to it."""

from dataclasses import dataclass, field
from pathlib import Path

import httpx

from mapping.model.errors import InputError
from mapping.model.problem import Code
from mapping.model.server_profile import ServerProfile

PUBLIC_SANDBOX = "hapi.fhir.org"


@dataclass(frozen=True, slots=True)
class ServerSettings:
    """The credentials that are given choose the way of signing in. Each field is an option."""

    url: str
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)
    client_id: str | None = None
    client_secret: str | None = field(default=None, repr=False)
    client_key: Path | None = None
    client_key_id: str | None = None
    client_scope: str | None = None
    token_url: str | None = None
    cert: Path | None = None
    cert_key: Path | None = None
    ca: Path | None = None
    timeout: float = 60
    profile: ServerProfile | None = None
    """Set if Prenota may write only Appointments there."""
    read_only: bool = False
    in_flight: int = 2
    """The most transactions, or searches of one list, that are sent at once."""

    def __post_init__(self) -> None:
        url = _address(self.url, "--server")
        if url.query or url.fragment:
            raise InputError("--server takes the FHIR base URL, with no ? or # part")
        object.__setattr__(self, "url", str(url).rstrip("/"))
        if self.token_url:
            _address(self.token_url, "--token-url")
        if not 0 < self.timeout <= 3_600:
            raise InputError("--server-timeout must be more than 0 and at most 3600 seconds")
        if sum(map(bool, (self.user, self.token, self.client_secret, self.client_key))) > 1:
            raise InputError(
                "give only one of --server-user, --server-token, --client-secret and --client-key"
            )
        if url.scheme == "http" and self.cert:
            raise InputError("--server-cert needs an https URL in --server")
        proof = self.client_secret or self.client_key
        for name, given, needs, present in (
            ("--server-user", self.user, "--server-password", self.password),
            ("--server-password", self.password, "--server-user", self.user),
            ("--client-id", self.client_id, "--client-secret or --client-key", proof),
            ("--client-secret", self.client_secret, "--client-id", self.client_id),
            ("--client-key", self.client_key, "--client-id", self.client_id),
            ("--client-key-id", self.client_key_id, "--client-key", self.client_key),
            ("--client-scope", self.client_scope, "--client-id", self.client_id),
            ("--token-url", self.token_url, "--client-id", self.client_id),
            ("--server-cert-key", self.cert_key, "--server-cert", self.cert),
        ):
            if given and not present:
                raise InputError(f"{name} needs {needs}")


def _address(text: str, option: str) -> httpx.URL:
    try:
        url = httpx.URL(text.strip())
        usable = url.scheme in ("http", "https") and bool(url.host) and (url.port or 1) < 65_536
    except (httpx.InvalidURL, UnicodeError):
        usable = False
    if not usable:
        raise InputError(f"{option} must be an http or https URL, such as https://ehr.example/fhir")
    if url.userinfo:
        raise InputError(f"{option} must hold no password: use --server-user and --server-password")
    return url


def same_origin(one: str | httpx.URL, other: str | httpx.URL) -> bool:
    first, second = httpx.URL(one), httpx.URL(other)
    return (first.scheme, first.host, first.port) == (second.scheme, second.host, second.port)


def refuse_untagged_sandbox(url: str, tag: Code | None) -> None:
    """Without a tag, Prenota would book and overwrite the other users' test data."""
    if tag is None and f".{httpx.URL(url).host.rstrip('.')}".endswith(f".{PUBLIC_SANDBOX}"):
        raise InputError(
            f"{PUBLIC_SANDBOX} is a public sandbox: give a --tag of your own to write there, "
            "and send synthetic patients only"
        )
