"""What a shard has counted since the campaign began."""

import msgspec

from satchel.core.joining.streaks import Streaks


class JoinTotals(msgspec.Struct, gc=False):
    decisions: list[int]  # by action, with none last
    closed_sums: dict[str, float] = {}  # the closed rounds' costs and values, kept only where a goal needs them
    rounds: int = 0
    released_holds: int = 0
    held_rounds: int = 0  # how long the released holds lasted, in rounds, added up
    earned: float = 0.0
    closed_reward: float = 0.0
    outcomes: int = 0
    repeated_outcomes: int = 0
    late_rewards: int = 0
    late_costs: int = 0
    orphans: int = 0
    expired_windows: int = 0
    cancelled: int = 0
    streaks: Streaks = msgspec.field(default_factory=Streaks)
    unrated: int = 0  # rounds that closed with an unknown reward
    dropped_contexts: int = 0  # see `OpenContexts`
    declared: dict[str, int] = {}  # with open actions: the decisions for each one that the campaign declares
    unattributed: int = 0  # outcomes for a subject or an episode, of which some part found no round
    revised: int = 0  # rewards that counted although their rounds had closed
    corrected: dict[str, int] = {}  # by resource: overruns that a replacement has taken back
