"""Seeded chance that is the same on every machine and every version of Python."""

from collections.abc import Sequence
from math import log
from random import Random
from typing import TypeVar

T = TypeVar("T")


class Dice:
    """Python promises only that `Random.random` never changes, so all else is built on it."""

    def __init__(self, *seed: object) -> None:
        self.fraction = Random("/".join(map(str, seed))).random

    def between(self, least: int, most: int) -> int:
        return least + int(self.fraction() * (most - least + 1))

    def chance(self, share: float) -> bool:
        return self.fraction() < share

    def poisson(self, mean: float) -> int:
        """How many come, of events that are independent and number `mean` on average."""
        count = 0
        while (mean := mean + log(1 - self.fraction())) > 0:
            count += 1
        return count

    def pick(self, choices: Sequence[T]) -> T:
        return choices[self.between(0, len(choices) - 1)]

    def weighted(self, choices: Sequence[T], weights: Sequence[int]) -> T:
        left = self.between(1, sum(weights))
        for choice, weight in zip(choices, weights, strict=True):
            left -= weight
            if left <= 0:
                return choice
        raise ValueError("no choice has any weight")

    def distinct(self, count: int, below: int) -> list[int]:
        """`count` different numbers under `below`, in random order, without listing them all."""
        moved: dict[int, int] = {}
        drawn = []
        for place in range(count):
            other = self.between(place, below - 1)
            drawn.append(moved.get(other, other))
            moved[other] = moved.get(place, place)
        return drawn

    def sample(self, choices: Sequence[T], count: int) -> list[T]:
        return [choices[index] for index in self.distinct(count, len(choices))]
