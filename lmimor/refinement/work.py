"""What a step of tuning costs. Work is counted and not timed, so that results are repeatable."""

from collections.abc import Sequence
from typing import NamedTuple

# Above this order the closed loop's poles cost more than all else, and are checked afterwards.
WATCHED_ORDER = 80


class Work(NamedTuple):
    """The sizes of a tuning problem. Its formulas give roughly seconds, fitted to measurements.

    Attributes:
        tuned: The states, outputs and inputs of each tuned subsystem.
        kinds: The same of those that are no twins of others.
        order, signals: The closed loop's states, and its inputs and outputs.
    """

    tuned: Sequence[tuple[int, ...]]
    kinds: Sequence[tuple[int, ...]]
    order: int
    signals: int
    guards: int
    points: int = 200

    @property
    def _entries(self) -> int:
        return sum(min(n * n, 3 * n + 108) + n * (p + m) + p * m for n, p, m in self.kinds)

    def dense(self) -> float:
        """One step, with its share of a stage's setup."""
        tuned, kinds, order, signals, guards, points = self
        states, ports = sum(n for n, _, _ in kinds), sum(p + m for _, p, m in tuned) / 2
        entries, width = self._entries, max(ports, signals / 2)
        point = (
            1e-6
            + (5e-7 if len(tuned) == 1 else 6e-8) * width**2
            + 1e-9 * width * (states + width) ** 2 / max(1, len(kinds))
            + 4e-12 * min(signals**2 / 4 + 2, 100) * entries**2
            + 2e-7 * guards
        )
        return (
            5e-4
            + 2e-4 * (len(kinds) - 1)
            + 1e-4 * guards
            + points * point
            + 5e-12 * entries**3
            + 5e-7 * (min(order, WATCHED_ORDER) ** 2 + states**2)
            + 3e-10 * order**3
        )

    def sparse(self, products: float = 0.0) -> float:
        """The same for a network, whose factorization takes so many `products`."""
        tuned, kinds, order, signals, guards, points = self
        ports, side = sum(p + m for _, p, m in tuned), signals / 2
        products = products or 30.0 * ports
        own = sum((n + p) * (n + m) for n, p, m in kinds)
        point = 3e-8 * products + 1e-8 * own + 3e-7 * guards + 2e-7 * side * ports + 1e-8 * side**3
        return (
            2e-3
            + 7e-4 * len(kinds)
            + 6e-5 * guards
            + points * point
            + 5e-7 * min(order, WATCHED_ORDER) ** 2
            + 5e-11 * order**3
        )
