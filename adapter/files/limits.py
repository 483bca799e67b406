"""How much input is read. Each limit lies well above what a region brings in one batch."""

from dataclasses import dataclass

MIB = 2**20


@dataclass(frozen=True, slots=True)
class Limits:
    fhir_bytes: int = 2048 * MIB
    """All the FHIR files of one command, once unpacked."""
    document_bytes: int = 1024 * MIB
    """One JSON or XML document, which is parsed whole."""
    text_bytes: int = 256 * MIB
    """A policy, facts, rules or .env file."""
    expansion: int = 250
    """How many times a gzip file may grow, once past `free_expansion` bytes."""
    free_expansion: int = 16 * MIB
    depth: int = 100
    values: int = 60_000_000
    """The objects, arrays and members, or XML elements, of one document."""
    resources: int = 3_000_000
    files: int = 500_000


LIMITS = Limits()


def size(count: int) -> str:
    return f"{count // MIB:,} MiB" if count >= MIB else f"{count:,} bytes"
