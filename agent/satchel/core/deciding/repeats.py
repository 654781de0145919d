"""Contexts whose id was decided before. They get their first action again, and are not charged twice."""

import struct
from collections.abc import Sequence, Set

import msgspec

from satchel.contract.events import Reason
from satchel.core.decision import Decision
from satchel.core.events.parsed import ParsedContext
from satchel.core.joining.join import Join


def without_repeats(join: Join, contexts: Sequence[ParsedContext], known: Set[str] | None) -> Sequence[ParsedContext]:
    """The first context of each id that is new. `known` holds the decided ids, if the caller has looked them up."""
    if len(contexts) == 1 and known is not None:
        return () if contexts[0].id in known else contexts
    ids = [context.id for context in contexts]
    known = join.known(ids) if known is None else known
    if not known and len(set(ids)) == len(ids):
        return contexts
    first: dict[str, ParsedContext] = {}
    for context in contexts:
        if context.id not in known:
            first.setdefault(context.id, context)
    return list(first.values())


def earlier_decision(join: Join, names: tuple[str, ...], round_id: str) -> Decision | None:
    """The decision that an id already has. Of a closed round, only the chosen action's probability is kept."""
    reason = Reason.REPEATED.value
    if (current := join.open.get(round_id) or join.parked.get(round_id)) is not None:
        return msgspec.structs.replace(current.decision.decision(names), reason=reason)
    if (receipt := join.receipts.get(round_id)) is None:
        return None
    action, packed = receipt.choice or names[receipt.action], struct.pack("<d", receipt.propensity)
    group, suggested = (placed.group, placed.suggested) if (placed := receipt.placement) else (None, None)
    facts = receipt.propensity, receipt.policy, reason, receipt.time
    return Decision(round_id, action, *facts, (action,), packed, group, suggested)
