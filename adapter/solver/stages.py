"""The encodings in two stages, where a site has no rules of its own: tables, then a check.

Neither stage leaves anything to choose, so the grounder does all the work, and the second builds on
what the first derived.
"""

from collections import defaultdict
from collections.abc import Sequence

from clingo import Control, MessageCode, Symbol, parse_term

from adapter.solver import slices
from adapter.solver.atoms import as_terms
from adapter.solver.encodings import SHOW_TABLES
from mapping.asp.tables import Tables, Term, read_tables
from mapping.errors import SolverError

_MANY = 100
"""Fewer facts of one predicate do not repay the rule that would fetch them."""


class Stages:
    def __init__(self, facts: str) -> None:
        """Facts come one to a line."""
        self._messages = messages = list[str]()

        def log(code: MessageCode, message: str) -> None:
            messages.append(" ".join(message.split()))

        self._control = Control(["--warn=no-atom-undefined"], logger=log)
        self._control.enable_cleanup = False
        given = _Given(facts)
        self._stated = given.names
        self._ground("tables", slices.for_tables(self._stated) + SHOW_TABLES, given)

    def tables(self) -> Tables:
        with self._control.solve(yield_=True) as models:
            return read_tables(as_terms(next(iter(models)).symbols(shown=True)))

    def check(self, facts: str, show: str) -> Sequence[Term] | None:
        """Once only: the terms shown of the answer set that has these bookings, if there is one."""
        given = _Given(facts)
        self._ground("check", slices.for_check(self._stated | given.names, show) + show, given)
        with self._control.solve(yield_=True) as models:
            return next((as_terms(model.symbols(terms=True)) for model in models), None)

    def _ground(self, stage: str, rules: str, given: "_Given") -> None:
        try:
            self._control.add(stage, [], rules + given.rules())
            self._control.ground([(stage, [])], given)
        except RuntimeError as error:
            self._messages.append(str(error))
        if self._messages:
            raise SolverError(f"Clingo could not ground the batch: {self._messages[0]}")


class _Given:
    """Hands many facts to Clingo as terms, which it reads in half the time that a program takes."""

    def __init__(self, facts: str) -> None:
        self._by_name: dict[str, list[str]] = defaultdict(list)
        for fact in facts.split():
            self._by_name[fact.partition("(")[0].rstrip(".")].append(fact)
        self.names = frozenset(self._by_name)

    def rules(self) -> str:
        rules = []
        for name, facts in self._by_name.items():
            if len(facts) < _MANY:
                rules += facts
                continue
            arguments = ",".join(f"X{n}" for n in range(len(parse_term(facts[0][:-1]).arguments)))
            rules.append(f"{name}({arguments}) :- {name}({arguments}) = @given({name}).")
        return "".join(rules)

    def given(self, name: Symbol) -> Sequence[Symbol]:
        return parse_term(f"({''.join(self._by_name[name.name]).replace('.', ',')})").arguments
