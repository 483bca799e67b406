"""The right answer to a small batch, found with nothing of the solver's."""

from benchmarks.costs import Tariff, booked_counts
from tests.rules.oracle.brute_force import Optimum, brute_force
from tests.rules.oracle.departments import department
from tests.rules.oracle.instances import instance

__all__ = ["Optimum", "Tariff", "booked_counts", "brute_force", "department", "instance"]
