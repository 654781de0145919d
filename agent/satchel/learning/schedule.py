"""When a solve is due. Only rounds count, never time."""

from satchel.learning.problem.definition import Problem

# An epoch is this share of the rounds since the last change. A solve of `descent` costs far more, so it waits longer.
GROWTH = {"barrier": 0.07, "descent": 0.15}
OPEN_GROWTH = 0.025  # open actions come and go, and an item's own results are worth most early in its life
SETTLED_ROUNDS = 10_000  # past this a policy changes little, so further rounds lengthen an epoch twice as much
MIN_EPOCH_ROUNDS = 20  # fewer would hardly change the policy
MAX_EPOCH_ROUNDS = 20_000  # half of the training set, so that a policy never lags far behind it


def epoch_length(problem: Problem, history_rounds: int) -> int:
    if problem.learner.solver == "paper":  # the epoch ends at the next T₀ + 2^m
        opening = problem.paper.opening
        return opening + int(2 ** max(history_rounds - opening, 1).bit_length()) - history_rounds
    if problem.actions.share_a_model:
        length = OPEN_GROWTH * history_rounds
    else:
        length = GROWTH[problem.learner.solver] * max(history_rounds, 2 * history_rounds - SETTLED_ROUNDS)
    return min(max(int(length), MIN_EPOCH_ROUNDS), MAX_EPOCH_ROUNDS)
