"""A site's own rules: checked once, then added to both passes of the encodings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from clingo import Control, MessageCode, ast

from adapter.solver.encodings import encodings
from mapping.asp.tables import SIGNATURES
from mapping.errors import InputError
from mapping.model import LARGEST

Signature = tuple[str, int]
_OPEN = {(name, SIGNATURES[name]) for name in ("barred", "cost", "uses", "limit")}
_PER_OPENING = {("opening", 4), ("located", 3), ("local", 4), ("takes", 2), ("attends", 2)}
_DECIDED = {("book", 3), ("booked", 1), ("idle", 2), ("edge", 2), ("seats", 2), *_PER_OPENING}
_INERT = re.compile(r'"(?:\\.|[^"\\\n])*"|%\*.*?\*%|%[^\n]*', re.DOTALL)
_DIRECTIVE = re.compile(r"#(?!(?:count|sum|min|max|sup|inf|true|false)\b)\w*|:~|[@&]")
_NUMBER = re.compile(r"(?<![\w'])(?:0x[0-9a-fA-F]+|0o[0-7]+|0b[01]+|\d+)")


@dataclass(frozen=True)
class SiteRules:
    tables: str = ""
    """The rules that derive atoms."""
    constraints: str = ""
    """The integrity constraints. Only Clingo sees these, so they keep a batch in one part."""


def site_rules(named_texts: Sequence[tuple[str, str]]) -> SiteRules:
    """Checks programs, each given with the name of its file. Raises `InputError` with the line."""
    rules = [(name, rule) for name, text in named_texts for rule in _parse(name, text)]
    ours = _statements(encodings())
    defined = {head for rule in ours for head in _heads(rule)}
    defined |= {(s.name, s.arity) for s in ours if s.ast_type == ast.ASTType.Defined}
    known = defined | {head for _, rule in rules for head in _heads(rule)}
    decided = _depending_on(_DECIDED, [*ours, *(rule for _, rule in rules)])
    for name, rule in rules:
        place = f"{name}, line {rule.location.begin.line}"
        if rule.head.ast_type != ast.ASTType.Literal:
            raise InputError(f"{place}: a site's rule may not choose; only Prenota books")
        for predicate, arity in sorted(_body(rule) - known):
            nearest = get_close_matches(f"{predicate}/{arity}", [f"{p}/{a}" for p, a in known], 1)
            hint = f"; did you mean {nearest[0]}?" if nearest else ""
            raise InputError(f"{place}: nothing defines {predicate}/{arity}{hint}")
        for head in _heads(rule):
            label = f"{head[0]}/{head[1]}"
            if head not in _OPEN and head[0] in {predicate for predicate, _ in _OPEN}:
                raise InputError(f"{place}: {head[0]} takes {SIGNATURES[head[0]]} arguments")
            if head in defined - _OPEN:
                raise InputError(f"{place}: {label} is Prenota's own; choose another name")
            if head in _OPEN and _body(rule) & decided:
                raise InputError(
                    f"{place}: {label} may not depend on openings or on what is booked;"
                    " use its Where and When, or a constraint"
                )
    return SiteRules(
        tables="\n".join(str(rule) for _, rule in rules if _heads(rule)),
        constraints="\n".join(str(rule) for _, rule in rules if not _heads(rule)),
    )


def _parse(name: str, text: str) -> list[ast.AST]:
    # Clingo's parser reads included files and wraps large numbers, so those are caught before it.
    code = _INERT.sub(lambda inert: _blank(inert[0]), text)
    for pattern, wrong, cause in (
        (_DIRECTIVE, bool, "is not allowed in a site's rules; state costs with cost/5"),
        (_NUMBER, _too_large, "is more than the solver's integers hold"),
        (re.compile(r"[^\s!-~]"), bool, "may stand only in a string or a comment"),
    ):
        for found in pattern.finditer(code):
            if wrong(found[0]):
                line = code.count("\n", 0, found.start()) + 1
                raise InputError(f"{name}, line {line}: {found[0][:40]!r} {cause}")
    plain = _INERT.sub(lambda inert: inert[0] if inert[0][0] == '"' else _blank(inert[0]), text)
    messages: list[str] = []
    try:
        statements = _statements(plain, messages)
        _check_safety(statements, messages)
    except RuntimeError:
        first = " ".join(messages[0].split()) if messages else "<string>:1:1: error: unreadable"
        raise InputError(
            re.sub(r"^<string>:(\d+):\S+ error:", lambda m: f"{name}, line {m[1]}:", first)
        ) from None
    return [statement for statement in statements if statement.ast_type == ast.ASTType.Rule]


def _blank(text: str) -> str:
    return " " + "\n" * text.count("\n")


def _too_large(digits: str) -> bool:
    return len(digits) > 40 or int(digits, 10 if digits.isdigit() else 0) > LARGEST


def _statements(text: str, messages: list[str] | None = None) -> list[ast.AST]:
    statements: list[ast.AST] = []
    log = [] if messages is None else messages
    ast.parse_string(text, statements.append, logger=lambda _, message: log.append(message))
    return statements


def _check_safety(statements: list[ast.AST], messages: list[str]) -> None:
    def log(code: MessageCode, message: str) -> None:
        if code == MessageCode.RuntimeError:
            messages.append(message)

    control = Control(logger=log)
    with ast.ProgramBuilder(control) as builder:
        for statement in statements:
            builder.add(statement)
    control.ground([])


def _atoms(node: ast.AST) -> Iterator[Signature]:
    if node.ast_type == ast.ASTType.SymbolicAtom:
        symbol = node.symbol
        while symbol.ast_type == ast.ASTType.UnaryOperation:
            symbol = symbol.argument
        for function in symbol.arguments if symbol.ast_type == ast.ASTType.Pool else [symbol]:
            yield function.name, len(function.arguments)
        return
    for key in node.child_keys:
        child = getattr(node, key)
        for each in [child] if isinstance(child, ast.AST) else child or ():
            yield from _atoms(each)


def _heads(rule: ast.AST) -> set[Signature]:
    if rule.ast_type != ast.ASTType.Rule or rule.head.ast_type != ast.ASTType.Literal:
        return set()
    return set(_atoms(rule.head))


def _body(rule: ast.AST) -> set[Signature]:
    return {atom for literal in rule.body for atom in _atoms(literal)}


def _depending_on(roots: set[Signature], rules: list[ast.AST]) -> set[Signature]:
    links = [(heads - _OPEN, _body(rule)) for rule in rules if (heads := _heads(rule))]
    found = set(roots)
    while more := {head for heads, body in links if body & found for head in heads} - found:
        found |= more
    return found
