"""What later rows of Satchel's own log add to a round: its amendments, and the later turns of its episode."""

from collections.abc import Mapping

import msgspec

from satchel.offline.logs.logged_round import LoggedRound


class Addition(msgspec.Struct, gc=False):
    rounds: int = 0
    reward: float | None = None
    cost: dict[str, float] = {}
    values: dict[str, float] = {}

    def add_to(self, logged: "LoggedRound | Addition") -> None:
        if self.reward is not None:
            logged.reward = (logged.reward or 0.0) + self.reward
        logged.cost, logged.values = _sum(logged.cost, self.cost), _sum(logged.values, self.values)
        if isinstance(logged, LoggedRound):  # a refund may leave a rounding error
            logged.cost = {name: max(amount, 0.0) for name, amount in logged.cost.items()}


def _sum(amounts: Mapping[str, float], more: Mapping[str, float]) -> dict[str, float]:
    return {**amounts, **{name: amounts.get(name, 0.0) + amount for name, amount in more.items()}}


class Additions:
    """Both are by the id of the round that they add to."""

    def __init__(self) -> None:
        self.amendments: dict[str, Addition] = {}
        self.later_turns: dict[str, Addition] = {}

    def note(self, logged: LoggedRound) -> None:
        details = logged.details or {}
        if not (logged.is_amendment or logged.is_later_turn):
            return
        has_reward = details.get("rates", True) and logged.closed_by != "decision"
        is_round = logged.closed_by not in ("amendment", "cancelled")
        own = Addition(0, logged.reward if has_reward else None, logged.cost, logged.values)
        if logged.is_amendment and logged.id:
            own.add_to(self.amendments.setdefault(logged.id, Addition()))
        if logged.is_later_turn and (first := details.get("episode_first")) and logged.closed_by != "cancelled":
            own.add_to(turns := self.later_turns.setdefault(first, Addition()))
            turns.rounds += is_round
