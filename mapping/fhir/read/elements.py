"""Reads the elements of a resource one at a time, checking each by its fhir.resources type.

Only the elements that are asked for are checked, so a fault in another one loses no booking. Error
messages name the element and never quote its value, which may be patient data.
"""

from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, TypeVar

from mapping.fhir import extensions
from mapping.fhir.codes import BASE, TEXT
from mapping.fhir.extensions import ExtensionSpec
from mapping.fhir.read.values import (
    Reference,
    checked_code,
    checked_decimal,
    checked_time_of_day,
    fold_text,
    is_unicode,
    literal_link,
    rounded,
)
from mapping.fhir.times import WIDEST_OFFSET, Moment, Period, parse_moment
from mapping.fhir.types import Json
from mapping.model.errors import UnreadableError
from mapping.model.overrides import MAX_MONEY
from mapping.model.problem import Code

T = TypeVar("T")
NO_ZONE = "has no time zone, and the policy sets no fhir.zone"
ZONE_ASSUMED = "has no time zone, and is read as local time"
_CONCEPT_ELEMENTS = {"id", "extension", "coding", "text", "_text", "system", "code", "_code"}
_OWN_EXTENSIONS = {spec.name: spec for spec in extensions.ALL}
_NOTHING: frozenset[Code] = frozenset()


@dataclass(slots=True)
class ReadContext:
    """The settings and the collected warnings that all elements of one resource share."""

    base: str = BASE
    has_zone: bool = False
    notes: list[str] = field(default_factory=list)
    currencies: list[str] = field(default_factory=list)

    def __enter__(self) -> None:
        """See `Element.faults_as_warnings`."""

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> bool:
        if is_fault := isinstance(error, UnreadableError):
            self.notes.append(f"{error}, and is left out")
        return is_fault


class Element:
    """A JSON object, with its path in the resource."""

    __slots__ = ("_extensions", "context", "data", "path")

    def __init__(self, data: Json, context: ReadContext, path: str = "") -> None:
        self.data = data
        self.context = context
        self.path = path
        self._extensions: dict[str, list[Json]] | None = None

    def fault(self, name: str, cause: str) -> UnreadableError:
        return UnreadableError(f"{self.path}{name} {cause}")

    def require(self, name: str, value: T | None) -> T:
        if value is None:
            raise self.fault(name, "is missing")
        return value

    def faults_as_warnings(self) -> AbstractContextManager[None, bool]:
        """Turns a fault into a warning. Use it only for elements that no hard rule needs."""
        return self.context

    def refuse_modifiers(self) -> None:
        if self.data.get("modifierExtension"):
            first = self.many("modifierExtension")[0]
            url = first.get("url") if isinstance(first, dict) else None
            named = f" ({ascii(url[:200])[1:-1]})" if isinstance(url, str) else ""
            raise self.fault("modifierExtension", f"is unknown{named} and may change its meaning")
        if self.data.get("implicitRules"):
            raise self.fault("implicitRules", "names rules that may change its meaning")

    def many(self, name: str) -> list[Any]:
        value = self.data.get(name)
        if isinstance(value, list):
            return value
        return [] if value is None else [value]

    def children(self, name: str) -> list["Element"]:
        if name not in self.data:
            return []
        return [self.wrap(name, item) for item in self.many(name) if item is not None]

    def child(self, name: str) -> "Element | None":
        if not isinstance(value := self.data.get(name), list):
            return None if value is None else self.wrap(name, value)
        found = self.children(name)
        if len(found) > 1:
            raise self.fault(name, "may occur only once")
        return found[0] if found else None

    def wrap(self, name: str, data: Any) -> "Element":
        if not isinstance(data, dict):
            raise self.fault(name, "is not an object")
        child = Element(data, self.context, f"{self.path}{name}.")
        if "modifierExtension" in data:
            child.refuse_modifiers()
        return child

    def each(self, name: str) -> list["Element"]:
        """Wraps each value of a repeating primitive in an Element of its own."""
        return [Element({name: item}, self.context, self.path) for item in self.many(name)]

    def text(self, name: str) -> str | None:
        value = self.data.get(name)
        if value is None:
            return None
        if not isinstance(value, str) or not (value.isascii() or is_unicode(value)):
            raise self.fault(name, "is not text")
        return value.strip() or None

    def label(self, name: str) -> str | None:
        """Returns text with its whitespace tidied. Unlike `text`, it gives None for a fault."""
        value = self.data.get(name)
        return " ".join(value.split()) if isinstance(value, str) and is_unicode(value) else None

    def code(self, name: str, allowed: Collection[str]) -> str | None:
        value = self.text(name)
        if value is not None and value not in allowed:
            raise self.fault(name, f"is not one of {', '.join(sorted(allowed))}")
        return value

    def flag(self, name: str) -> bool | None:
        value = self.data.get(name)
        if value is None or isinstance(value, bool):
            return value
        if value not in ("true", "false"):
            raise self.fault(name, "is not true or false")
        return bool(value == "true")

    def number(self, name: str, least: int, most: int) -> Decimal | None:
        value = self.data.get(name)
        if value is None:
            return None
        try:
            number = checked_decimal(value)
        except (TypeError, ValueError, ArithmeticError):
            raise self.fault(name, "is not a number") from None
        if not least <= number <= most:
            raise self.fault(name, f"is not between {least:,} and {most:,}")
        return number

    def integer(self, name: str, least: int, most: int) -> int | None:
        number = self.number(name, least, most)
        if number is not None and number != int(number):
            raise self.fault(name, "is not a whole number")
        return None if number is None else int(number)

    def cents(self, name: str) -> int:
        money = self.require(name, self.child(name))
        if currency := money.text("currency"):
            self.context.currencies.append(currency)
        return rounded(100 * money.require("value", money.number("value", 0, MAX_MONEY)))

    def moment_as_written(self, name: str) -> Moment | None:
        """Returns a date or time that may have no zone, which the caller must handle."""
        text = self.text(name)
        try:
            return None if text is None else parse_moment(text)
        except ValueError:
            raise self.fault(name, "is not a valid date or time") from None

    def moment(self, name: str) -> Moment | None:
        moment = self.moment_as_written(name)
        if moment is not None and moment.lacks_zone:
            if not self.context.has_zone:
                raise self.fault(name, NO_ZONE)
            self.context.notes.append(f"{self.path}{name} {ZONE_ASSUMED}")
        return moment

    def period(self, name: str) -> Period:
        period = self.child(name)
        if period is None:
            return Period()
        start, end = period.moment("start"), period.moment("end")
        if start and end:
            slack = WIDEST_OFFSET if (start.offset is None) != (end.offset is None) else 0
            last = end.utc + max(0, end.span - 1)
            if last + slack < start.utc:
                raise self.fault(name, "ends before it starts")
        return Period(start, end)

    def time_of_day(self, name: str) -> int:
        """Returns the seconds after midnight."""
        try:
            return checked_time_of_day(self.require(name, self.text(name)))
        except ValueError:
            raise self.fault(name, "is not a time of day") from None

    def concepts(self, name: str) -> frozenset[Code]:
        """Returns the codes of Codings, CodeableConcepts or R5 CodeableReferences.

        A concept that has only text gives that text as a code of the system `TEXT`.
        """
        if name not in self.data:
            return _NOTHING
        codes: list[Code] = []
        for item in self.children(name):
            concept = item.child("concept") or item
            if "reference" in concept.data:
                continue
            codings = concept.children("coding") or [concept]
            coded = [code for coding in codings if (code := coding.coding())]
            if not coded and (text := concept.text("text") or codings[0].text("display")):
                coded = [Code(TEXT, fold_text(text))]
            if not coded and concept.data.keys() - _CONCEPT_ELEMENTS:
                raise self.fault(name, "is not a CodeableConcept")
            codes += coded
        return frozenset(codes)

    def coding(self) -> Code | None:
        code = self.text("code")
        try:
            return None if code is None else checked_code(self.text("system") or "", code)
        except ValueError:
            raise self.fault("code", "is not a valid code") from None

    def links(self, name: str) -> tuple[Reference, ...]:
        """Returns the References under a name, including those in R5 CodeableReferences."""
        if name not in self.data:
            return ()
        return tuple(
            [link for one in self.many(name) if one is not None and (link := self._link(name, one))]
        )

    def link(self, name: str) -> Reference | None:
        if isinstance(value := self.data.get(name), dict):
            return self._link(name, value)
        child = self.child(name)
        return child.as_link() if child else None

    def _link(self, name: str, value: Any) -> Reference | None:
        if isinstance(value, dict) and len(value) == 1:
            reference = value.get("reference")
            if isinstance(reference, str) and reference.isascii():
                return literal_link(reference)
        return self.wrap(name, value).as_link()

    def as_link(self) -> Reference | None:
        if isinstance(self.data.get("reference"), dict):
            return self.link("reference")
        reference = self.text("reference")
        system = value = None
        if not reference and (identifier := self.child("identifier")):
            system, value = identifier.text("system"), identifier.text("value")
        kind = (self.label("type") or "").rpartition("/")[2] or None
        link = Reference(reference, kind, system, value, self.label("display"))
        return link if reference or value or link.display else None

    def extensions(self, url: str) -> list["Element"]:
        if "extension" not in self.data or not (found := self._by_url().get(url)):
            return []
        path = f"{self.path}extension('{url.rpartition('/')[2]}')."
        return [Element(item, self.context, path) for item in found]

    def extension(self, url: str) -> "Element | None":
        if "extension" not in self.data:
            return None
        found = self.extensions(url)
        if len(found) > 1 and any(other.data != found[0].data for other in found[1:]):
            raise UnreadableError(f"{found[0].path[:-1]} may occur only once")
        return found[0] if found else None

    def part(self, name: str) -> "Element":
        """Returns a required sub-extension."""
        return self.require(f"extension('{name}')", self.extension(name))

    def value(self, *types: str) -> str:
        """Returns the name of an extension's `value[x]`, which must have one of these types."""
        for kind in types:
            if self.data.get(name := f"value{kind}") not in (None, ""):
                return name
        raise self.fault(f"value{types[0]}", "is missing")

    def own_extensions(self, spec: ExtensionSpec) -> list["Element"]:
        """Returns the instances of one of Prenota's extensions. An unknown part is a fault."""
        found = self.extensions(spec.url)
        if found and spec.parts:
            names = {part.name for part in spec.parts}
            for extension in found:
                if not extension._by_url().keys() <= names:
                    raise extension.fault("extension", f"may only be {', '.join(sorted(names))}")
        return found

    def _by_url(self) -> dict[str, list[Json]]:
        if self._extensions is None:
            self._extensions = {}
            for item in self.many("extension"):
                if isinstance(item, dict) and isinstance(url := item.get("url"), str):
                    self._extensions.setdefault(self._canonical_url(url), []).append(item)
        return self._extensions

    def _canonical_url(self, url: str) -> str:
        """Maps a Prenota extension under the site's base URL to its URL under the default."""
        if "/" not in url:
            return url
        base, _, name = url.strip().rpartition("/StructureDefinition/")
        spec = _OWN_EXTENSIONS.get(name)
        if base in (BASE, self.context.base):
            if spec and self.data.get("resourceType") in spec.on:
                return spec.url
            self.context.notes.append(f"Prenota has no extension {name[:60]!a} here")
        elif spec and "-" in name:
            self.context.notes.append(
                f"the extension {name} is left out: its base URL is not fhir.extension_base"
            )
        return url
