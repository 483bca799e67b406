"""Solves a batch: a linear relaxation sets prices, and Clingo decides. See docs/solver.md."""

from adapter.solver.pool import warm_up
from adapter.solver.rules import SiteRules, site_rules
from adapter.solver.solving import solve

__all__ = ["SiteRules", "site_rules", "solve", "warm_up"]
