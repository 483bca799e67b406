"""Prenota: a FHIR scheduling adapter. The names in `__all__` are its supported Python interface."""

from typing import TYPE_CHECKING

from adapter.lazy import exports

if TYPE_CHECKING:
    from adapter.offline import Result, schedule
    from mapping.errors import InputError, PrenotaError
else:
    # Each solver process imports this package too, and must start quickly.
    __getattr__ = exports(
        __name__,
        {
            "InputError": "mapping.errors",
            "PrenotaError": "mapping.errors",
            "Result": "adapter.offline",
            "schedule": "adapter.offline",
        },
    )

__all__ = ["InputError", "PrenotaError", "Result", "schedule"]
