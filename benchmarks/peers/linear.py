"""A 0-1 linear program, built a block at a time, with a feasible point to start from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array

from benchmarks.peers.offers import Ints

NO_BOUND = 2**50
Terms = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Rows, columns and coefficients, broadcast against one another."""


class Program(NamedTuple):
    """Minimise `costs @ x` where `lower <= matrix @ x <= upper` and `least <= x <= 1`."""

    costs: Ints
    matrix: csr_array
    lower: Ints
    upper: Ints
    least: Ints
    start: Ints

    @property
    def is_matching(self) -> bool:
        """Whether no variable is in more than two constraints."""
        return bool(np.bincount(self.matrix.indices).max(initial=0) <= 2)


class Result(NamedTuple):
    values: Ints
    optimal: bool = False
    bound: int | None = None


class Builder:
    def __init__(self) -> None:
        self._costs: list[Ints] = []
        self._start: list[Ints] = []
        self._entries = [np.zeros((3, 0), np.int64)]
        self._bounds = [np.zeros((2, 0), np.int64)]
        self._width = self._height = 0

    def columns(self, start: ArrayLike, costs: ArrayLike = 0) -> Ints:
        """As many new variables as there are starting values."""
        values = np.atleast_1d(np.asarray(start, np.int64))
        self._start.append(values)
        self._costs.append(np.broadcast_to(np.asarray(costs, np.int64), values.shape))
        self._width += len(values)
        return np.arange(self._width - len(values), self._width)

    def rows(
        self, count: int, *terms: Terms, lower: ArrayLike = -NO_BOUND, upper: ArrayLike = NO_BOUND
    ) -> None:
        """New constraints. The terms number them from 0."""
        for rows, columns, coefficients in terms:
            entries = np.broadcast_arrays(np.add(rows, self._height), columns, coefficients)
            self._entries.append(np.array(entries, np.int64).reshape(3, -1))
        self._bounds.append(np.array([np.broadcast_to(b, count) for b in (lower, upper)], np.int64))
        self._height += count

    def program(self) -> Program:
        rows, columns, coefficients = np.concatenate(self._entries, axis=1)
        matrix = coo_array((coefficients, (rows, columns)), (self._height, self._width)).tocsr()
        matrix.eliminate_zeros()
        lower, upper = np.concatenate(self._bounds, axis=1)
        costs, start = np.concatenate(self._costs), np.concatenate(self._start)
        return Program(costs, matrix, lower, upper, np.zeros_like(start), start)
