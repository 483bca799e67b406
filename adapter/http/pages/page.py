"""The `Page` that every page route receives: the user, the language, and ways to respond."""

import hashlib
import re
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar
from urllib.parse import quote, urlencode

from fastapi import Depends, Request, Response
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from starlette.responses import RedirectResponse

from adapter.http.auth_middleware import AuthSettings
from adapter.http.callers import Caller
from adapter.http.context import Call, Services
from adapter.http.pages import labels
from adapter.http.pages.forms import Form, RepeatedError, record_outcome
from adapter.http.pages.links import User
from adapter.http.pages.login_sessions import LoginSessions, area_of
from adapter.http.pages.oidc import OpenId
from adapter.http.pages.waiting_list import ReportCache, WaitingList
from adapter.messages.links import PATH, VisitLinks
from adapter.repository.directory_cache import DirectoryCache
from mapping.fhir.codes import CUP_CLASSES
from mapping.i18n.text import LANGUAGES, Language, Text, _, translate
from mapping.model.errors import RefusedError
from mapping.model.problem import Urgency
from mapping.views import formats
from mapping.views.directory import HospitalDirectory

if TYPE_CHECKING:
    from adapter.operations.front_desk import FrontDesk

T = TypeVar("T")
STATIC = Path(__file__).with_name("static")
PUBLIC_PATHS = frozenset({"/", "/sign-in", "/sign-in/start", "/sign-in/return", PATH})
ROWS = 25
_CARRIED = ("back", "day", "doctor", "site")
_YEAR = 365 * 86_400
_DATE_FILTERS = ("long_day", "short_day", "clock", "long_time", "short_time", "weekday")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Opener-Policy": "same-origin",
}


class PageServices:
    """What the pages of one process share. It implements the middleware's `PageAccess`."""

    def __init__(self, services: Services, auth: AuthSettings) -> None:
        self.services = services
        self.auth = auth
        self.logins = LoginSessions(services.scope.sessions, auth)
        issuer, client = auth.oidc_issuer, auth.oidc_client_id
        self.openid = OpenId(self.logins, auth, issuer, client) if issuer and client else None
        self.directories = DirectoryCache(services.scope.resources, services.repository.settings)
        self.waiting_list = WaitingList(services.scope.resources, self.directories)
        self.links = VisitLinks(auth.key, services.scope.key)
        self.reports = ReportCache(services.scope.batches)

    def read_ahead(self) -> Iterator[None]:
        yield from self.waiting_list.read_ahead()
        self.reports.last()

    def has(self, path: str) -> bool:
        return path in PUBLIC_PATHS or area_of(path) != "visitor"

    def caller(self, request: Request) -> Caller | None:
        return None if request.scope["path"] in PUBLIC_PATHS else self.logins.caller(request)

    def refusal(self, request: Request, refusal: RefusedError) -> Response:
        page = Page(request, self)
        if isinstance(refusal, RepeatedError):
            return page.sent(RedirectResponse(refusal.message, 303))
        if refusal.status == 401:
            wanted = page.here() if request.method == "GET" else f"/{page.area}"
            return page.show("sign_in.html", 401, onward=wanted)
        title, advice = labels.REFUSALS.get(refusal.status, labels.REFUSALS[500])
        advice = refusal.message if isinstance(refusal.message, Text) else advice
        return page.show("refusal.html", refusal.status, title=title, advice=advice)


@dataclass(frozen=True, slots=True)
class Paged(Generic[T]):
    rows: Sequence[T]
    number: int
    last: int
    total: int


class Page:
    def __init__(self, request: Request, pages: PageServices) -> None:
        self.request = request
        self.pages = pages
        self.repository = pages.services.repository
        self.scope = pages.services.scope
        self.call: Call = request.state.call
        self.user: User | None = getattr(request.state, "user", None)
        self.area = area_of(request.scope["path"])
        self.now = self.repository.settings.now()
        self.query = Form(request.query_params.multi_items())

    @cached_property
    def language(self) -> Language:
        """The language in the query, else the cookie's, else the browser's, else the policy's."""
        chosen = (self.query["lang"], self.pages.logins.cookie(self.request, "language"))
        supported = [language for one in chosen for language in LANGUAGES if language == one]
        from_header = formats.preferred(self.request.headers.get("accept-language", "")[:500])
        return supported[0] if supported else from_header or self.repository.policy.language

    @cached_property
    def directory(self) -> HospitalDirectory:
        self.repository.require_ready()
        return self.pages.directories.directory()

    @property
    def front_desk(self) -> "FrontDesk":
        return self.pages.services.front_desk

    @property
    def patient(self) -> str:
        assert self.user is not None
        assert self.user.patient is not None
        return self.user.patient

    @property
    def token(self) -> str:
        return self.pages.logins.form_token(self.request)

    @cached_property
    def once(self) -> str:
        """A random key for a form, by which a repeated submission is recognised."""
        return secrets.token_hex(12)

    def url(self, path: str, **query: object) -> str:
        return self.pages.logins.root + _address(path, query)

    def here(self, **changes: object) -> str:
        """Returns this page's path with changes to its query, and without a proxy's prefix."""
        kept = {name: value for name, value in self.request.query_params.items() if name != "done"}
        return _address(self.request.scope["path"], kept | {"lang": None} | changes)

    def again(self, **changes: object) -> str:
        """Returns a link to this page with changes to its query."""
        return self.url("") + self.here(**changes)

    def onward(self, path: str, **query: object) -> str:
        """Returns a link out of a list. The pages behind it lead back here, filters and all."""
        return self.url(path, **query, back=self.here(back=None))

    def carrying(self, path: str, **query: object) -> str:
        """Returns a link that keeps the way back, and the day and doctor that are wanted."""
        return self.url(path, **{name: self.query[name] for name in _CARRIED} | query)

    def back(self, default: str) -> str:
        is_ours = is_within(f"/{self.area}", self.query["back"])
        return self.url("") + (self.query["back"] if is_ours else default)

    @property
    def menu(self) -> dict[str, str]:
        rollout = self.area == "office" and self.repository.settings.rollout
        return {
            **(labels.ROLLOUT_MENUS[rollout.proposes] if rollout else {}),
            **labels.MENUS[self.area],
        }

    @property
    def urgencies(self) -> dict[Urgency, labels.Label]:
        """Every page calls the urgencies by the same names, which the policy decides."""
        return labels.CLASSES if self.repository.policy.cup else labels.URGENCIES

    @property
    def urgency_choices(self) -> dict[str, str]:
        classes = {urgency: name for name, urgency in CUP_CLASSES.items()}
        is_cup = self.repository.policy.cup is not None
        return {
            classes[it] if is_cup else it.name.lower(): label.text
            for it, label in self.urgencies.items()
        }

    @property
    def today(self) -> date:
        return self.directory.local(self.now).date()

    def paged(self, rows: Sequence[T]) -> Paged[T]:
        last = max(1, -(-len(rows) // ROWS))
        number = min(max(self.query.whole("page") or 1, 1), last)
        return Paged(rows[(number - 1) * ROWS : number * ROWS], number, last, len(rows))

    def local(self, seconds: float | None, offset: int | None = None) -> datetime | None:
        """Returns a time in the hospital's zone, even before its resources have been read."""
        if seconds is None:
            return None
        return datetime.fromtimestamp(
            seconds, self._zone if offset is None else timezone(timedelta(seconds=offset))
        )

    @cached_property
    def _zone(self) -> tzinfo:
        return self.pages.directories.directory().zone

    def show(self, template: str, status: int = 200, **context: Any) -> Response:
        context = {"page": self, "form": Form(), "alert": ""} | context
        html = _environment(self.language).get_template(template).render(context)
        response = Response(html.encode(errors="replace"), status, media_type="text/html")
        response.headers["Content-Language"] = self.language
        return self.sent(response)

    def go(self, path: str, **query: object) -> Response:
        return self.redirect(self.url(path, **query))

    def stay(self, **changes: object) -> Response:
        return self.redirect(self.again(**changes))

    def redirect(self, url: str) -> Response:
        """Redirects after a change, so that reloading the page does not repeat it."""
        record_outcome(self.request, url)
        return self.sent(RedirectResponse(url, 303))

    def sent(self, response: Response) -> Response:
        """Adds the security headers and cookies that every page's response needs."""
        response.headers.update(_HEADERS)
        logins = self.pages.logins
        logins.remember(self.request, response)
        if self.query["lang"] == self.language:
            logins.set_cookie(self.request, response, "language", self.language, _YEAR)
        return response


def is_within(area: str, address: str) -> bool:
    """Whether an address that came from the browser is one of the pages below this path."""
    return bool(re.fullmatch(rf"{area}(/[\w-][\w.-]*)*(\?[\w%&=+.~-]*)?", address, re.ASCII))


def _address(path: str, query: dict[str, object]) -> str:
    encoded = urlencode({name: value for name, value in query.items() if value})
    return quote(path, errors="replace") + (f"?{encoded}" if encoded else "")


@cache
def _environment(language: Language) -> Environment:
    """Every value that a template outputs is translated into this language, then escaped."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=partial(_in_language, language),
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    edition = hashlib.sha256((STATIC / "pages.css").read_bytes()).hexdigest()[:12]
    environment.globals |= {"_": _, "labels": labels, "edition": edition}
    for name in (*_DATE_FILTERS, "number", "percent"):
        environment.filters[name] = getattr(formats, name)
    return environment


def _in_language(language: Language, value: object) -> object:
    return translate(value, language) if isinstance(value, Text) else value


async def _page(request: Request) -> Page:
    return Page(request, request.app.state.pages)


ThisPage = Annotated[Page, Depends(_page)]
