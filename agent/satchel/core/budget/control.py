"""A control event that has been checked."""

from collections.abc import Iterator
from itertools import islice

import msgspec


class ParsedControl(msgspec.Struct):
    budgets: dict[str, float] = {}
    paused: bool | None = None
    defaults: dict[str, float] = {}  # by limit: its amount
    amounts: dict[str, dict[str, float | None]] = {}  # by limit and key; None stands for the limit's amount

    def parts(self, max_keys: int) -> Iterator["ParsedControl"]:
        """The same change, as events of a bounded size."""
        if self.budgets or self.defaults or self.paused is not None:
            yield ParsedControl(self.budgets, self.paused, self.defaults)
        for name, by_key in self.amounts.items():
            items = iter(by_key.items())
            while some := dict(islice(items, max_keys)):
                yield ParsedControl(amounts={name: some})
