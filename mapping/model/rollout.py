"""How much Prenota books while a hospital is introducing it."""

from dataclasses import dataclass

from mapping.model.problem import Code


@dataclass(frozen=True, slots=True)
class Rollout:
    """Batches book only `services`. For the other requests, they work out what they would book."""

    services: frozenset[Code] = frozenset()
    """A code with no system matches in any system."""
    proposes: bool = False
    """Whether a clerk may accept those would-be bookings."""

    @property
    def writes_nothing(self) -> bool:
        return not (self.services or self.proposes)
