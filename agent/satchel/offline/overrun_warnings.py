"""Tells the user of costs in a file that are above what the campaign declares."""

from collections.abc import Callable

from satchel.contract.errors import shown

MAX_NAMED = 5
ROUNDING = 1e-6


class OverrunWarnings:
    def __init__(self) -> None:
        self._count = 0
        self._worst: dict[tuple[str, str], tuple[float, float, int]] = {}  # the cost, its bound and its line

    def check(self, line: int, action: str, resource: str, cost: float, bound: float) -> None:
        if cost > bound * (1 + ROUNDING):
            self._count += 1
            if (action, resource) in self._worst or len(self._worst) < MAX_NAMED:
                worst = self._worst.get((action, resource), (0.0,))
                if cost > worst[0]:
                    self._worst[action, resource] = cost, bound, line

    def close(self, source: object, warn: Callable[[str], None]) -> None:
        for (action, resource), (cost, bound, line) in self._worst.items():
            warn(f"{source}, line {line:,}: {shown(action)} costs {cost:g} {resource}, and declares at most {bound:g}")
        if self._count:
            warn(
                f"Warning: {self._count:,} cost{'s are' if self._count > 1 else ' is'} above the declared cost or "
                "max_cost, so a budget can be passed. Correct the file or the campaign."
            )
