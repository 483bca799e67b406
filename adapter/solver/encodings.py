"""Runs the encodings under Clingo, and reads its atoms back quickly."""

import json
import re
from collections.abc import Sequence
from functools import cache

from clingo import Control, Function, MessageCode, Symbol, SymbolType

from adapter.shipped import ENCODINGS
from mapping.asp.tables import SIGNATURES, Tables, Term, read_tables
from mapping.errors import InputError, SolverError

_NAME = re.compile(r"([a-z_][\w']*\(?|\()")


@cache
def encodings() -> str:
    files = sorted(file for file in ENCODINGS.glob("*.lp") if file.name != "output.lp")
    return "\n".join(file.read_text("utf-8") for file in files)


def ground(facts: str, site: str, show: str, options: Sequence[str] = ()) -> Control:
    """Clingo only mentions an undefined atom or operation. Here that is an error."""
    messages: list[str] = []

    def log(code: MessageCode, message: str) -> None:
        messages.append(" ".join(message.split()))

    control = Control(options, logger=log)
    try:
        for text in (encodings(), site, show, facts):
            control.add(text)
        control.ground()
    except RuntimeError as error:
        messages.append(str(error))
    if messages:
        cause = re.sub(r"^<block>\S* (info|error): ", "", messages[0])
        if site:
            raise InputError(f"the site's rules cannot be applied: {cause}")
        raise SolverError(f"Clingo could not ground the batch: {cause}")
    return control


def derive_tables(facts: str, site: str) -> Tables:
    """The first pass. It has no openings, so nothing is chosen."""
    show = "".join(f"#show {name}/{arity}." for name, arity in SIGNATURES.items())
    control = ground(facts, site, show, ["--single-shot", "--opt-mode=ignore"])
    with control.solve(yield_=True) as models:
        for model in models:
            return read_tables(as_terms(model.symbols(shown=True)))
    raise InputError("the site's rules contradict themselves")


def as_terms(symbols: Sequence[Symbol]) -> Sequence[Term]:
    """Atoms as nested tuples.

    Walking a symbol costs a call into C for each argument. Printing them all at once and reading
    that as JSON is some ten times quicker, and serves whenever no atom holds a string.
    """
    text = str(Function("all", symbols))
    if '"' not in text and len(symbols):
        pieces = _NAME.split(text)
        pieces[1::2] = map(_opened, pieces[1::2])
        text = "".join(pieces).replace(",)", ")").replace(")", "]}")
        try:
            atoms: Term = json.loads(text, object_hook=lambda term: tuple(term[""]))
            return atoms[1:]
        except ValueError:
            pass  # an unusual term, such as #sup
    return [(symbol.name, *map(_value, symbol.arguments)) for symbol in symbols]


@cache
def _opened(name: str) -> str:
    return f'{{"":["{name[:-1]}",' if name.endswith("(") else f'{{"":["{name}")'


def _value(symbol: Symbol) -> object:
    if symbol.type == SymbolType.Function:
        return (symbol.name, *map(_value, symbol.arguments))
    return symbol.number if symbol.type == SymbolType.Number else str(symbol)
