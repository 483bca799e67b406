"""Device triggers: which Observations are past a threshold, and what requests they raise."""

from mapping.triggers.raising import Decision, Raise, decide, is_raised
from mapping.triggers.readings import Finding, examine

__all__ = ["Decision", "Finding", "Raise", "decide", "examine", "is_raised"]
