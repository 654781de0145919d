"""The reward side of a round: what an outcome makes of its reward and its values, whether it is open or closed."""

from satchel.core.events.parsed import ParsedOutcome
from satchel.core.rounds import OpenRound, Receipt, add_amounts


def take_reward(known: OpenRound | Receipt, outcome: ParsedOutcome, is_rated: bool) -> float:
    """Returns the change. Unless the round `is_rated`, it has at most a default, which gives way.

    An episode's reward is kept with its first round's, and a replacement of one leaves the other alone.
    """
    before, reward = known.reward or 0.0, outcome.reward or 0.0
    own = before - known.episode_reward if is_rated else 0.0
    if outcome.episode:
        known.episode_reward = reward if outcome.replaces else known.episode_reward + reward
    else:
        own = reward if outcome.replaces else own + reward
    known.reward = own + known.episode_reward
    return reward if (is_rated or not before) and not outcome.replaces else known.reward - before


def take_values(known: OpenRound | Receipt, outcome: ParsedOutcome) -> dict[str, float]:
    """Returns the changes. A closed round's dict has gone to the history, so it is replaced and not changed."""
    before, values = known.values or {}, outcome.values or {}
    if not outcome.replaces:
        known.values = add_amounts(dict(before), values)
        return values
    known.values = before | values
    return {name: number - before.get(name, 0.0) for name, number in values.items()}
