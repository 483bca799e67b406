"""Converts primitive values. The `checked_` functions raise ValueError for invalid FHIR."""

from datetime import time
from decimal import ROUND_HALF_UP, Decimal
from functools import lru_cache
from typing import Any, NamedTuple
from unicodedata import normalize

from fhir.resources.R4B import fhirtypes
from pydantic import TypeAdapter

from mapping.fhir.codes import canonical_system
from mapping.model.problem import Code

_CODE: TypeAdapter[str] = TypeAdapter(fhirtypes.CodeType)
_URI: TypeAdapter[str] = TypeAdapter(fhirtypes.UriType)
_DECIMAL: TypeAdapter[Decimal] = TypeAdapter(fhirtypes.DecimalType)
_TIME: TypeAdapter[time | str] = TypeAdapter(fhirtypes.TimeType)


class Reference(NamedTuple):
    """A FHIR Reference that is not yet resolved. `system` and `value` are its identifier's."""

    reference: str | None = None
    type: str | None = None
    system: str | None = None
    value: str | None = None
    display: str | None = None

    @property
    def is_contained(self) -> bool:
        return self.reference is not None and self.reference.startswith("#")


@lru_cache(maxsize=2**14)
def literal_link(reference: str) -> Reference | None:
    return Reference(reference.strip()) if reference.strip() else None


@lru_cache(maxsize=2**14)
def checked_code(system: str, code: str) -> Code:
    return Code(canonical_system(_URI.validate_python(system)), _CODE.validate_python(code))


@lru_cache(maxsize=2**12, typed=True)
def checked_decimal(value: Any) -> Decimal:
    if isinstance(value, bool):
        raise ValueError("not a number")
    return _DECIMAL.validate_python(value)


@lru_cache(maxsize=2**10)
def checked_time_of_day(text: str) -> int:
    """Returns the seconds after midnight. Unlike FHIR, it accepts a time with no seconds."""
    parsed = _TIME.validate_python(f"{text}:00" if len(text) == len("09:00") else text)
    if not isinstance(parsed, time):
        raise ValueError("a leap second")
    return seconds_of(parsed)


def is_unicode(text: str) -> bool:
    """JSON can hold half a surrogate pair, which nothing can print or store."""
    return text.isascii() or text.encode(errors="ignore").decode() == text


def fold_text(text: str) -> str:
    """Normalises the case, whitespace and Unicode form of free text, for comparison."""
    return normalize("NFC", " ".join(text.split()).casefold())


def rounded(number: Decimal) -> int:
    return int(number.to_integral_value(ROUND_HALF_UP))


def cents_of(amount: float) -> int:
    return rounded(100 * Decimal(str(amount)))


def parse_token(text: str) -> Code:
    """Parses `system|code`, or a bare code."""
    system, _, code = text.rpartition("|")
    return Code(canonical_system(system), code)


def seconds_of(clock: time) -> int:
    return clock.hour * 3_600 + clock.minute * 60 + clock.second
