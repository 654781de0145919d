"""A control event that has been checked, and the form in which shard 0 passes a limit's amounts on."""

from collections.abc import Iterator

import msgspec

from satchel.contract.forgetting import Erasure
from satchel.core.budget.accounts import Cap


class LimitChange(msgspec.Struct, frozen=True):
    """It names the whole cap, because during a rolling edit one name may mean different caps on different shards."""

    cap: Cap
    default: float | None
    by_key: dict[str, float | None]  # None stands for the default
    is_whole: bool = False  # the keys that are not listed return to the default
    is_complete: bool = True  # else more parts follow, and none applies until the last has come

    def followed_by(self, later: "LimitChange") -> "LimitChange":
        if later.is_whole:
            return later
        default = self.default if later.default is None else later.default
        return LimitChange(self.cap, default, self.by_key | later.by_key, self.is_whole, later.is_complete)

    def parts(self, max_keys: int) -> Iterator["LimitChange"]:
        items = list(self.by_key.items())
        for start in range(0, len(items) or 1, max_keys):
            some, is_last = dict(items[start : start + max_keys]), start + max_keys >= len(items)
            yield LimitChange(self.cap, self.default, some, self.is_whole and not start, is_last)


class Parts(msgspec.Struct, frozen=True, array_like=True):
    """The groups' parts of an amount, in a period in which the share has changed."""

    start: float
    satchel: float
    baseline: float


class ParsedControl(msgspec.Struct):
    budgets: dict[str, float] = {}
    paused: bool | None = None
    defaults: dict[str, float] = {}  # by limit: its amount
    amounts: dict[str, dict[str, float | None]] = {}  # by limit and key; None stands for the limit's amount
    forwarded: list[LimitChange] = []  # from shard 0, in place of those two
    share: float | None = None
    went_back: str = ""  # where max_loss sets the share: why
    restarts_trial: bool = False
    # With a share from shard 0, so that all shards agree:
    trial: int | None = None
    parts: dict[str, Parts] | None = None
    forget: Erasure | None = None
