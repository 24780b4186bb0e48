"""What a row is asked for, what it gives back, and how that is judged."""

import statistics
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")

OURS = "walkaway"


@dataclass(frozen=True, slots=True)
class Plan:
    rounds: int
    scale: float
    peers: frozenset[str] | None  # None is all of them

    def scaled(self, count: int, least: int = 1) -> int:
        return max(round(count * self.scale), least)

    def includes(self, name: str) -> bool:
        return name == OURS or self.peers is None or name in self.peers

    def in_turns(self, turns: Mapping[str, Callable[[], T]]) -> dict[str, list[T]]:
        """Each takes one turn a round, and each round starts with the next in line."""
        names = list(turns)
        results: dict[str, list[T]] = {name: [] for name in names}
        for number in range(self.rounds):
            first = number % len(names)
            for name in names[first:] + names[:first]:
                results[name].append(turns[name]())
                print(f"  round {number + 1}: {name}", file=sys.stderr)
        return results


@dataclass(frozen=True, slots=True)
class Figure:
    """With `others`, the value is the ratio of our median to the best of theirs."""

    what: str
    ours: Sequence[float]
    others: Mapping[str, Sequence[float]] = field(default_factory=dict)
    more_is_better: bool = False
    must: float | None = None
    aim: float | None = None

    @property
    def value(self) -> float:
        if not self.others:
            return statistics.median(self.ours)
        best = (max if self.more_is_better else min)(map(statistics.median, self.others.values()))
        return statistics.median(self.ours) / best if best else float("nan")

    @property
    def verdict(self) -> str:
        if self.must is None:
            return ""
        if self.aim is not None and self._reaches(self.aim):
            return "aim met"
        return "met" if self._reaches(self.must) else "MISS"

    def _reaches(self, goal: float) -> bool:
        return self.value >= goal if self.more_is_better else self.value <= goal


def compared(
    what: str,
    results: Mapping[str, Sequence[T]],
    read: Callable[[T], float],
    *,
    more_is_better: bool = False,
    must: float | None = None,
    aim: float | None = None,
) -> Figure:
    """The goals are ratios, so they lapse in a run with no peer."""
    others = {name: [read(result) for result in each] for name, each in results.items()}
    ours = others.pop(OURS)
    return Figure(what, ours, others, more_is_better, *((must, aim) if others else ()))
