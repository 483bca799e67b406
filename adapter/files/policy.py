"""Loads a shipped policy by name, or a hospital's own policy from a TOML file."""

import os
import tomllib
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from adapter.files.disk import StrPath, name_of, read_text
from adapter.files.limits import InputLimits
from adapter.files.warnings import warn
from adapter.shipped import POLICIES
from mapping.model.errors import InputError
from mapping.model.policy import Policy

Table = dict[str, Any]
Model = TypeVar("Model", bound=BaseModel)

_EXTENDS = "extends"
_LIMITS = InputLimits(text_bytes=16 * 2**20)
_ERROR_TEXTS = {
    "missing": "is missing",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "int_type": "must be a whole number",
    "float_type": "must be a number",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
    "string_type": "must be text in quotes",
    "list_type": "must be a list",
    "tuple_type": "must be a list",
    "frozen_set_type": "must be a list",
}


def shipped_policies() -> list[str]:
    return sorted(path.stem for path in POLICIES.glob("*.toml"))


def load_policy(source: StrPath = "default") -> Policy:
    """Loads a policy. A file's keys override those of `default`, or of the policy it `extends`."""
    name = name_of(source)
    if source in shipped_policies():
        table = _shipped(name)
    elif name.isidentifier() and not os.path.exists(source):
        raise InputError(f"no policy or file is called {name!r}: {_choices()}")
    else:
        table = parse_toml(read_text(source, _LIMITS), name)
        if not table:
            warn(f"{name}: sets nothing, so the default policy is used")
        table = _merge_with_base(table, name, "default")
    return validated(Policy, table, name)


def validated(model: type[Model], table: Table, name: str) -> Model:
    """Raises InputError with the first fault, in the terms of the TOML file."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        # A mistyped key also leaves the right one missing, so report the mistyped key first.
        faults = sorted(error.errors(include_url=False), key=lambda f: not _is_unknown_key(f))
        raise InputError(f"{name}: {_describe(faults[0], model)}") from None


def _choices() -> str:
    return f"the shipped policies are {', '.join(shipped_policies())}"


def _shipped(name: str) -> Table:
    return _merge_with_base(
        parse_toml((POLICIES / f"{name}.toml").read_text("utf-8"), name), name, None
    )


def parse_toml(text: str, name: str) -> Table:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name}: not valid TOML: {error}{_typography_hint(text)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: nested too deeply, or holds too long a number") from None


def _typography_hint(text: str) -> str:
    code = "".join(line.partition("#")[0] for line in text.split("\n"))
    if any(mark in code for mark in "\u2018\u2019\u201c\u201d"):
        return "; it has curly quotes, where TOML needs straight ones"
    return "; it has a no-break space" if "\u00a0" in code else ""


def _merge_with_base(table: Table, name: str, default_base: str | None) -> Table:
    base = table.pop(_EXTENDS, default_base)
    if base is None:
        return table
    if base not in shipped_policies():
        raise InputError(f"{name}: {_EXTENDS} must name a shipped policy: {_choices()}")
    inherited = _shipped(base)
    _check_unit(inherited.get("costs"), table.get("costs"), name, base)
    return merged(inherited, table)


def _check_unit(inherited: Any, overrides: Any, name: str, base: str) -> None:
    """Rejects a change of `costs.unit`, which would misread the inherited amounts."""
    unit = overrides.get("unit") if isinstance(overrides, dict) else None
    if unit in ("days", "seconds") and unit != inherited["unit"]:
        raise InputError(
            f"{name}: costs.unit is {unit}, but the amounts inherited from {base} are in "
            f"{inherited['unit']}: keep that unit, or let {_EXTENDS} name another policy"
        )


def merged(inherited: Table, overrides: Table) -> Table:
    """Merges tables key by key. Any other value, including a list, is replaced whole."""
    table = dict(inherited)
    for key, value in overrides.items():
        both_tables = isinstance(value, dict) and isinstance(inherited.get(key), dict)
        table[key] = merged(inherited[key], value) if both_tables else value
    return table


def _is_unknown_key(fault: ErrorDetails) -> bool:
    is_key = fault["loc"][-1:] == ("[key]",) and fault["type"] in ("literal_error", "enum")
    return is_key or fault["type"] == "extra_forbidden"


def _describe(fault: ErrorDetails, model: type[BaseModel]) -> str:
    path = [part for part in fault["loc"] if part != "[key]"]
    if _is_unknown_key(fault):
        return f"unknown key {_dotted(path)}{_suggest_key(path, model)}"
    cause = fault["msg"].replace("Input should", "must").removeprefix("Value error, ")
    cause = _ERROR_TEXTS.get(fault["type"], cause)
    if not path:
        return cause
    if fault["type"] == "missing" and path[0] == "cup":
        cause += f'; to have the usual values, begin the file with {_EXTENDS} = "cup"'
    return f"{_dotted(path)}{' ' if cause.startswith(('must ', 'is ')) else ': '}{cause}"


def _dotted(path: Sequence[str | int]) -> str:
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part[:60]}" for part in path)
    return "".join(parts).removeprefix(".")


def _suggest_key(path: list[str | int], model: type[BaseModel]) -> str:
    """Suggests the most similar key in the same table, or the same key in another table."""
    *table, key = path
    known = [*([(_EXTENDS,)] if model is Policy else []), *_keys(model)]
    siblings = [
        other[-1]
        for other in known
        if len(other) == len(path)
        and all(part in ("*", actual) for part, actual in zip(other, table, strict=False))
    ]
    elsewhere = [other for other in known if other[-1] == key]
    word = str(key)[:60].lower()
    if elsewhere and not get_close_matches(word, siblings, 1, cutoff=0.8):
        return f"; the nearest known one is {_dotted(min(elsewhere, key=len))}"
    matches = get_close_matches(word, siblings, 1, cutoff=0)
    return f"; the nearest known one is {_dotted([*table, matches[0]])}" if matches else ""


def _keys(kind: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yields the path of every key that a policy may have. `*` stands for any name or index."""
    origin, arguments = get_origin(kind), get_args(kind)
    members: dict[str, Any] = {}
    if origin is None and isinstance(kind, type) and issubclass(kind, BaseModel):
        members = {field.alias or key: field.annotation for key, field in kind.model_fields.items()}
    elif origin is dict:
        names = [name for name in get_args(arguments[0]) if isinstance(name, str)]
        members = dict.fromkeys(names or ["*"], arguments[1])
    elif origin in (list, tuple, frozenset):
        members = {"*": arguments[0]}
    else:
        for argument in arguments:
            yield from _keys(argument, path)
    for name, member in members.items():
        yield (*path, name)
        yield from _keys(member, (*path, name))
