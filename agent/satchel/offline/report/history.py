"""Reads history events for a report's timeline."""

from typing import TYPE_CHECKING, Annotated, NamedTuple

import msgspec

from satchel.contract.events import Standing
from satchel.contract.times import MAX_EPOCH_SECONDS

if TYPE_CHECKING:
    from satchel.offline.report.timeline import Timeline

# Far beyond any real figure, and yet their sums can be plotted.
_Number = Annotated[float, msgspec.Meta(gt=-1e200, lt=1e200)]
_Time = Annotated[float, msgspec.Meta(ge=0, lt=MAX_EPOCH_SECONDS)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class _DecisionFields(msgspec.Struct):
    action: str
    time: _Time
    group: str | None = None


class _OutcomeFields(msgspec.Struct):
    reward: _Number | None
    cost: dict[str, _Number]


class _HistoryFields(msgspec.Struct):
    """The fields of a history event that a report needs. Decoding only these is faster."""

    round: Annotated[int, msgspec.Meta(ge=-1, le=2**62)]  # -1 where an amendment does not know it
    decision: _DecisionFields
    outcome: _OutcomeFields
    accounts: dict[str, str] = {}
    standing: dict[str, object] | None = None
    amendment: dict[str, object] | None = None


_parse = msgspec.json.Decoder(_HistoryFields).decode


class ReportedRound(NamedTuple):
    fields: _HistoryFields
    standing: Standing | None

    def add_to(self, timeline: "Timeline") -> None:
        closed, decision, outcome = self.fields, self.fields.decision, self.fields.outcome
        cost = timeline.charged(decision.group, outcome.cost)
        if closed.amendment is None:
            timeline.add(closed.round, decision.time, decision.action, outcome.reward, cost, decision.group)
        else:
            timeline.amend(closed.round, decision.time, outcome.reward or 0, cost)
        timeline.accounts.add(decision.time, closed.accounts, cost)
        if self.standing:
            timeline.add_standing(self.standing)


def parse_round(event: bytes) -> ReportedRound:
    try:
        fields = _parse(event)
        standing = Standing.model_validate(fields.standing) if fields.standing else None
        if standing:
            msgspec.convert((standing.rounds, standing.time), tuple[_Count, _Time])
            for lift in standing.lift.values():
                figures = [standing.share, *lift.model_dump().values()]
                msgspec.convert(figures, list[_Number | None] if lift.low is None else list[_Number])
    except (ValueError, msgspec.DecodeError) as error:
        raise ValueError(f"is not a history event as `satchel tail CAMPAIGN history` prints them ({error})") from None
    return ReportedRound(fields, standing)
