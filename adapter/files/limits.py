"""How much input is read. Each limit lies well above what a region brings in one batch."""

from dataclasses import dataclass

MIB = 2**20
JSON_DEPTH = 200
"""The JSON parser's own limit."""
XML_DEPTH = JSON_DEPTH // 2
"""An element that repeats is two levels of JSON."""


@dataclass(frozen=True, slots=True)
class Limits:
    total_bytes: int = 4096 * MIB
    """All the FHIR files of one command, once unpacked."""
    file_bytes: int = 2048 * MIB
    text_bytes: int = 256 * MIB
    """A policy, facts, rules or .env file, or a request's body."""
    expansion: int = 400
    """How many times a gzip file may grow, once past `free_expansion` bytes."""
    free_expansion: int = 16 * MIB
    values: int = 100_000_000
    """The commas and opening brackets of one JSON file."""
    tags: int = 40_000_000
    """The opening and closing tags of one XML file."""
    resources: int = 3_000_000
    files: int = 200_000


LIMITS = Limits()


def size(count: int) -> str:
    return f"{count // MIB:,} MiB" if count >= MIB else f"{count:,} bytes"
