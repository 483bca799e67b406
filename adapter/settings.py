"""The service's settings. They are sent to the worker's process, so they must be picklable."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from adapter.client import ServerSettings
from adapter.client.selection import Selection
from adapter.db import Store
from adapter.db.lease import LEASE_SECONDS
from adapter.db.scope import Scope
from mapping.fhir.types import Version
from mapping.model.policy import Policy
from mapping.model.rollout import Rollout

if TYPE_CHECKING:
    from adapter.solver import SiteRules


@dataclass(frozen=True, slots=True)
class MessageSettings:
    """How messages leave. With neither channel, they are only shown, as in `prenota demo`."""

    url: str
    """The service's URL as a patient's browser sees it."""
    key: bytes = field(repr=False)
    smtp_url: str | None = field(default=None, repr=False)
    mail_from: str | None = None
    sms_gateway: Path | None = None
    templates: Path | None = None
    ca: Path | None = None


@dataclass(frozen=True, slots=True)
class Settings:
    """Each field is an option of `prenota serve`, or is made from some."""

    database: str = field(repr=False)
    policy: Policy
    server: ServerSettings | None = None
    """A FHIR server that holds the Tasks. One that has a profile is moved to `ehr`."""
    selection: Selection = field(default_factory=Selection)
    fhir_version: Version | None = None
    rules: "SiteRules | None" = None
    time_limit: float = 45
    cluster: str | None = None
    write_mode: str = "auto"
    bundle_size: int = 150
    fixed_now: int | None = None
    interval: float = 60
    sweep_interval: float = 3_600
    poll_overlap: float = 60
    lease_seconds: float = LEASE_SECONDS
    keep_days: int = 400
    hook_url: str | None = None
    hook_secret: str = field(default="", repr=False)
    json_logs: bool = True
    quiet: bool = False
    messages: MessageSettings | None = None
    ehr: ServerSettings | None = None
    """A FHIR server on which Prenota writes only Appointments."""
    rollout: Rollout | None = None

    def __post_init__(self) -> None:
        if self.server and self.server.profile:
            object.__setattr__(self, "ehr", self.server)
            object.__setattr__(self, "server", None)
        if self.messages:
            enabled = self.policy.messages.model_copy(update={"enabled": True})
            object.__setattr__(self, "policy", self.policy.model_copy(update={"messages": enabled}))

    @property
    def source(self) -> ServerSettings | None:
        """The FHIR server that patients and Slots come from, in any write mode."""
        return self.server or self.ehr

    @property
    def is_read_only(self) -> bool:
        return bool(self.source and self.source.read_only)

    def now(self) -> int:
        return int(time.time()) if self.fixed_now is None else self.fixed_now

    def scope(self, store: Store) -> Scope:
        return Scope(store, self.source.url if self.source else None, self.selection.tag)
