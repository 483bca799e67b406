"""Reads Clingo's atoms as nested tuples, quickly.

Walking a symbol costs a call into C for each argument. So the atoms are printed together and read
as JSON. Most of them differ only in their leading numbers, and what follows those is read once.
"""

import json
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from clingo import Function, Symbol, SymbolType

from mapping.asp.tables import Term

_NAME = re.compile(r"([a-z_][\w']*\(?|\()")
_ARGUMENTS = r"(?:[^()]++|\((?:[^()]++|\((?:[^()]++|\([^()]*+\))*+\))*+\))*+"
_ATOM = re.compile(rf"(\w++)\((-?\d++(?:,-?\d++)*+|),?({_ARGUMENTS})\),|.+")
"""A name, the leading numbers and the rest. From an atom of another shape on, nothing is caught."""


def as_terms(symbols: Sequence[Symbol]) -> Sequence[Term]:
    text = str(Function("all", symbols))
    found = [] if '"' in text else _ATOM.findall(text[4:-1] + ",")
    if found and found[-1][0]:
        names, numbers, rests = zip(*found, strict=True)
        distinct = dict.fromkeys(rests)
        try:
            read = dict(zip(distinct, _arguments(distinct), strict=True))
        except ValueError:
            pass  # an unusual term, such as #sup
        else:
            leads = json.loads(f"[[{'],['.join(numbers)}]]")
            return [(a, *b, *read[c]) for a, b, c in zip(names, leads, rests, strict=True)]
    return [(symbol.name, *map(_value, symbol.arguments)) for symbol in symbols]


def _arguments(texts: dict[str, None]) -> list[Term]:
    pieces = _NAME.split(f"[[{'],['.join(texts)}]]")
    pieces[1::2] = map(_opened, pieces[1::2])
    text = "".join(pieces).replace(",)", ")").replace(")", "]}")
    terms: list[Any] = json.loads(text, object_hook=lambda term: tuple(term[""]))
    return terms


@cache
def _opened(name: str) -> str:
    return f'{{"":["{name[:-1]}",' if name.endswith("(") else f'{{"":["{name}")'


def _value(symbol: Symbol) -> object:
    if symbol.type == SymbolType.Function:
        return (symbol.name, *map(_value, symbol.arguments))
    return symbol.number if symbol.type == SymbolType.Number else str(symbol)
