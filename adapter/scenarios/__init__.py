"""Synthetic hospitals: the seeded scenarios, and the sample hospital."""

from adapter.scenarios.generator import SCENARIOS, SUPPLIES, generate

__all__ = ["SCENARIOS", "SUPPLIES", "generate"]
