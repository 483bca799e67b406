"""Loads a shipped policy by name, or a site's own from a TOML file."""

import tomllib

from adapter.shipped import POLICIES
from mapping.policy import Policy


def load_policy(source: str = "default") -> Policy:
    return Policy.model_validate(tomllib.loads((POLICIES / f"{source}.toml").read_text("utf-8")))
