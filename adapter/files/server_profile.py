"""Loads a shipped server profile by name, or a hospital's own from a TOML file."""

import os

from adapter.files.disk import name_of, read_text
from adapter.files.policy import Table, merged, parse_toml, validated
from adapter.shipped import PROFILES
from mapping.model.errors import InputError
from mapping.model.server_profile import ServerProfile


def load_profile(source: str) -> ServerProfile:
    """A file's keys override those of the profile that it `extends`, or else of `standard`."""
    name = name_of(source)
    if source in _names() or (source.isidentifier() and not os.path.exists(source)):
        return validated(ServerProfile, _shipped(source, "--server-profile"), name)
    if not (table := parse_toml(read_text(source), name)):
        raise InputError(f"{name}: the profile is empty")
    inherited = _shipped(table.pop("extends", "standard"), f"{name}: extends")
    return validated(ServerProfile, merged(inherited, table), name)


def _names() -> list[str]:
    return sorted(path.stem for path in PROFILES.glob("*.toml"))


def _shipped(name: object, asker: str) -> Table:
    if name not in _names():
        raise InputError(f"{asker} names no profile: the shipped ones are {', '.join(_names())}")
    return parse_toml((PROFILES / f"{name}.toml").read_text("utf-8"), str(name))
