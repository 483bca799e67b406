"""The tables of one request, quickly.

Most of the time of so small a pass goes into preparing rules that cannot fire. So Clingo is given
only those rules of the encodings that its facts can reach and that a table depends on.
"""

import re
from functools import cache, lru_cache
from typing import NamedTuple

from clingo import Control, ast

from adapter.solver.encodings import as_terms, derive_tables, encodings
from mapping.asp.tables import SIGNATURES, Tables, read_tables

_FACT = re.compile(r"^\w+", re.MULTILINE)
_SHOW = "".join(f"#show {name}/{arity}." for name, arity in SIGNATURES.items())


class _Rule(NamedTuple):
    """Predicates go by name alone."""

    text: str
    head: str
    needs: frozenset[str]
    """It cannot fire unless each of these has an atom."""
    reads: frozenset[str]


@lru_cache(maxsize=128)
def tables_of(facts: str, site: str) -> Tables:
    """As `derive_tables` gives them. Facts name nobody, so like patients share their tables."""
    if site:
        return derive_tables(facts, site)
    control = Control(["--single-shot", "--warn=none"])
    control.add(_reachable(frozenset(_FACT.findall(facts))) + _SHOW + facts)
    control.ground()
    with control.solve(yield_=True) as models:
        return read_tables(as_terms(next(iter(models)).symbols(shown=True)))


@lru_cache(maxsize=1_024)
def _reachable(stated: frozenset[str]) -> str:
    known, wanted = set(stated), set(SIGNATURES)
    while more := {rule.head for rule in _rules() if rule.needs <= known} - known:
        known |= more
    live = [rule for rule in _rules() if rule.needs <= known]
    while more := {name for rule in live if rule.head in wanted for name in rule.reads} - wanted:
        wanted |= more
    return "\n".join(rule.text for rule in live if rule.head in wanted)


@cache
def _rules() -> list[_Rule]:
    """Those that derive an atom. The others choose or forbid, and this pass chooses nothing."""
    statements: list[ast.AST] = []
    ast.parse_string(encodings(), statements.append)
    return [
        _Rule(
            str(rule),
            _names(rule.head).pop(),
            frozenset().union(*map(_names, filter(_is_plain, rule.body))),
            frozenset().union(*map(_names, rule.body)),
        )
        for rule in statements
        if rule.ast_type == ast.ASTType.Rule and _is_plain(rule.head)
    ]


def _is_plain(literal: ast.AST) -> bool:
    return bool(
        literal.ast_type == ast.ASTType.Literal
        and literal.sign == ast.Sign.NoSign
        and literal.atom.ast_type == ast.ASTType.SymbolicAtom
    )


def _names(node: ast.AST) -> set[str]:
    if node.ast_type == ast.ASTType.SymbolicAtom:
        return set(_FACT.findall(str(node)))
    children = (getattr(node, key) for key in node.child_keys)
    nodes = (
        each for one in children for each in ([one] if isinstance(one, ast.AST) else one or ())
    )
    return set().union(*map(_names, nodes))
