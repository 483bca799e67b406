"""Reads a hospital from a FHIR server, and writes bookings to it: never twice, never lost."""

from typing import TYPE_CHECKING

from adapter.booking.outcome import Outcome
from adapter.lazy import exports

if TYPE_CHECKING:
    from adapter.booking.booker import Booker
else:
    # Reading needs no database, so it should not wait for one to load.
    __getattr__ = exports(__name__, {"Booker": "adapter.booking.booker"})

__all__ = ["Booker", "Outcome"]
