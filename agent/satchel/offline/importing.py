"""Turns a log into a warm start: an agent that has learned from it, and has spent nothing."""

from collections.abc import Callable
from itertools import islice

import orjson

from satchel.agent import Agent, warm_agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign, CampaignError
from satchel.contract.errors import unknown
from satchel.core.events.parser import EventParser
from satchel.learning.learner import Learner
from satchel.learning.problem.costs import FIRST_COST_SHARE
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import IMPORTED, Example
from satchel.offline.logs.logged import Logged
from satchel.offline.logs.reading import Log, SkippedError
from satchel.offline.tables.files import FileError

STRETCH = 20_000


class _Examples:
    """Checks rounds as the service checks events, and spells their names as the campaign does."""

    def __init__(self, campaign: Campaign, is_history: bool) -> None:
        self._is_history = is_history
        self._campaign, self._intake, self._names = campaign, EventParser(campaign), [*campaign.actions, NO_ACTION]
        self._actions, self._resources = _spellings(self._names), _spellings(list(campaign.limits))
        self.latest: Example | None = None
        self.guessed: set[str] = set()  # resources

    def check(self, logged: Logged) -> None:
        if (action := self._actions(logged.action)) is None:
            if self._is_history:
                raise SkippedError(f"the action {logged.action!r} is not this campaign's")
            raise ValueError(unknown("action", logged.action, self._names))
        logged.actions = logged.actions and [name for name in map(self._actions, logged.actions) if name]
        described = (logged.action_features or {}).items()
        logged.action_features = {name: features for typed, features in described if (name := self._actions(typed))}
        context = self._intake.context(orjson.dumps(logged.context(), default=str)).body
        cost = {name: amount for typed, amount in logged.cost.items() if (name := self._resources(typed))}
        values = {name: value for name, value in logged.values.items() if name in self._campaign.values}
        self._intake.outcome({"id": "logged", "reward": logged.reward, "cost": cost, "values": values})
        if terms := self._campaign.actions.get(action):
            # Only a log that has no costs at all leaves them unknown: elsewhere, none means no charge.
            guesses = {} if logged.cost else {name: FIRST_COST_SHARE * most for name, most in terms.max_cost.items()}
            self.guessed |= guesses.keys()
            cost = terms.cost | guesses | cost
        place, context = self._names.index(action), bytes(memoryview(context))
        self.latest = Example(IMPORTED, place, logged.line, 0, logged.propensity, context, logged.reward, cost, values)


def _spellings(names: list[str]) -> Callable[[str], str | None]:
    known = {name.casefold(): name for name in names} | {name: name for name in names}
    return lambda typed: known.get(typed) or known.get(typed.casefold())


def warm_start(campaign: Campaign, log: Log, seed: int) -> tuple[Agent, int]:
    """The agent, and the rounds that were read."""
    if campaign.learner.solver == "paper":
        raise CampaignError('the paper\'s algorithm starts from nothing; use solver = "descent" for a warm start')
    examples, learner = _Examples(campaign, log.source.topic is not None), Learner(Problem(campaign))
    found = (examples.latest for _ in log.rounds(examples.check))
    while stretch := list(islice(found, STRETCH)):
        learner.state.training.take_imported([example for example in stretch if example])
    training = learner.state.training
    if not training.acted:
        raise FileError(f"{log.source}: has no round that took one of the campaign's actions")
    if examples.guessed:
        log.faults.warn(
            f"Some rounds have no cost, so {', '.join(sorted(examples.guessed))} is taken as half of max_cost there "
            "until real costs outweigh that; name a column with --cost."
        )
    if untried := [name for name, own in zip(campaign.actions, training.by_action, strict=True) if not own]:
        log.faults.warn(f"The log never took {', '.join(map(repr, untried[:10]))}, which will be explored afresh.")
    return warm_agent(campaign, seed, learner.state), training.rounds
