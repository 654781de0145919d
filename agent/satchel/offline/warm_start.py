"""Turns a log into a warm start: an agent that has learned from it, and has spent nothing."""

import math
from collections.abc import Callable, Iterable, Iterator

import orjson

from satchel.agent import Agent, warm_agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign, CampaignError
from satchel.contract.errors import unknown
from satchel.core.events.parser import EventParser
from satchel.learning.learner import Learner
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ActionCosts
from satchel.learning.problem.costs import FIRST_COST_SHARE
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import IMPORTED, Example
from satchel.offline.logs.additions import Addition
from satchel.offline.logs.faults import SkippedError
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.logs.reader import Log
from satchel.offline.overrun_warnings import OverrunWarnings
from satchel.offline.tables.columns import NameMatcher, listed
from satchel.offline.tables.files import FileError

MAX_UNMATCHED = 100
CHUNK_ROUNDS = 20_000
CHUNK_BYTES = 16 << 20


class _ExampleBuilder:
    """Turns logged rounds into training examples, with the service's checks and the campaign's spelling of names."""

    def __init__(self, campaign: Campaign, log: Log) -> None:
        self._campaign, self._log = campaign, log
        self._is_history = log.source.topic is not None
        self._parser = EventParser(campaign)
        self._names = [*campaign.actions, NO_ACTION]
        self._actions = ActionSet.of(campaign)
        # Open ids are taken as they are written, since two may differ only in their case.
        self._match_action: Callable[[str], str | None] = (
            str if campaign.open_actions else NameMatcher(self._names).close
        )
        self._match_resource = NameMatcher(campaign.resources).loose
        self.latest: Example | None = None
        self.guessed_resources: set[str] = set()
        self.unmatched: dict[str, None] = {}  # the log's resources that the campaign lacks
        self._billed: set[str] = set()
        self.overruns = OverrunWarnings()
        self.unrated = 0
        self.read = self.without_propensity = self.certain = 0

    def check(self, logged: LoggedRound) -> None:
        """Leave the round's example in `latest`, or raise ValueError."""
        if self._campaign.episode and logged.is_later_turn:
            self.latest = None  # its first round stands for it
            return
        if (action := self._match_action(logged.action)) is None:
            if self._is_history:
                raise SkippedError(f"the action {logged.action!r} is not this campaign's")
            hint = " (if the actions come and go, set open_actions = true)" if logged.action_features else ""
            raise ValueError(unknown("action", logged.action, self._names) + hint)
        if self._campaign.open_actions:
            known = [*self._campaign.actions, *(logged.action_features or ()), action]
            logged.actions = logged.candidates() or list(dict.fromkeys(known))
        logged.actions = logged.actions and [name for name in map(self._match_action, logged.actions) if name]
        described, offered = (logged.action_features or {}).items(), set(logged.actions or ())
        logged.action_features = {
            name: features
            for typed, features in described
            if (name := self._match_action(typed)) and (not self._campaign.open_actions or name in offered)
        }
        priced = (logged.costs or {}).items()
        logged.costs = {name: self._matched(costs) for typed, costs in priced if (name := self._match_action(typed))}
        context = self._parser.context(orjson.dumps(logged.context(), default=str)).body
        cost = self._by_resource(logged.cost)
        unmatched = [name for name in logged.cost if not self._match_resource(name)]
        if len(self.unmatched) < MAX_UNMATCHED:
            self.unmatched |= dict.fromkeys(unmatched)
        self._billed |= cost.keys()
        values = {name: value for name, value in logged.values.items() if name in self._campaign.values}
        self._parser.outcome({"id": "logged", "reward": logged.reward, "cost": cost, "values": values})
        declared = None
        if logged.action_terms is not None:  # the log is a ledger's, so a missing cost was no charge
            declared = self._matched(logged.action_terms)
            cost = declared.cost | cost
        elif action != NO_ACTION:
            terms = self._actions.costs_of(logged.view().candidate(action))
            if self._campaign.open_actions or action in (logged.costs or ()):
                declared = terms
            bounds = terms.cost | terms.max_cost
            if bounds or action in self._campaign.actions:  # a log need not say what an open action declared
                for resource, amount in cost.items():
                    self.overruns.check(logged.line, action, resource, amount, bounds.get(resource, 0))
            # A missing cost means no charge, unless the round has none at all or may have it under another name.
            guesses = {
                name: FIRST_COST_SHARE * bound
                for name, bound in terms.max_cost.items()
                if not logged.cost or (unmatched and name not in self._billed)
            }
            self.guessed_resources |= guesses.keys()
            cost = terms.cost | guesses | cost
        index, choice = self._actions.index_and_choice(action)
        context = bytes(memoryview(context))  # a copy frees orjson's spare buffer
        is_known = not math.isnan(logged.propensity)
        facts = logged.propensity if is_known else 1.0, context, self._reward(logged), cost, values
        self.latest = Example(IMPORTED, index, logged.line, 0, *facts, declared=declared, choice=choice)
        if self._campaign.episode and (turns := self._log.later_turns(logged)):
            self._add_turns(self.latest, turns)
        self.unrated += logged.reward is None
        self.read += 1
        self.without_propensity += not is_known
        self.certain += logged.propensity == 1 and action != NO_ACTION

    def _add_turns(self, first: Example, turns: Addition) -> None:
        values = {name: value for name, value in turns.values.items() if name in self._campaign.values}
        whole = Addition(0, None if math.isnan(first.reward) else first.reward, first.cost, first.values or {})
        Addition(0, turns.reward, self._by_resource(turns.cost), values).add_to(whole)
        first.reward = math.nan if whole.reward is None else whole.reward
        first.cost, first.values, first.rounds = whole.cost, whole.values, 1 + turns.rounds

    def _reward(self, logged: LoggedRound) -> float:
        """An unrated round counts as one that closed without a reward would in this campaign."""
        reward = self._campaign.assumed_reward if logged.reward is None else logged.reward
        return math.nan if reward is None else reward

    def _by_resource(self, amounts: dict[str, float]) -> dict[str, float]:
        return {name: amount for typed, amount in amounts.items() if (name := self._match_resource(typed))}

    def _matched(self, costs: ActionCosts) -> ActionCosts:
        return ActionCosts(self._by_resource(costs.cost), self._by_resource(costs.max_cost))


def _chunks(examples: Iterable[Example]) -> Iterator[list[Example]]:
    chunk: list[Example] = []
    size = 0
    for example in examples:
        chunk.append(example)
        size += len(example.context)
        if len(chunk) >= CHUNK_ROUNDS or size >= CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    yield chunk


def _learn(campaign: Campaign, log: Log) -> tuple[_ExampleBuilder, Learner]:
    builder = _ExampleBuilder(campaign, log)
    learner = Learner(Problem(campaign))
    for chunk in _chunks(builder.latest for _ in log.rounds(builder.check) if builder.latest):
        learner.take_imported(chunk)
    return builder, learner


def _note_undrawn(campaign: Campaign, log: Log, builder: _ExampleBuilder) -> None:
    """The models need no propensities, but rounds whose action was not drawn at random can mislead them."""
    missing, read = builder.without_propensity, builder.read
    if missing and campaign.learner.solver != "barrier":
        raise FileError(
            f"{log.source}: {missing:,} of {read:,} rounds have no propensity, and the solver "
            f"{campaign.learner.solver} weighs each round by it; name it with --propensity, or use the default solver"
        )
    if missing:
        some = f"{missing:,} of {read:,} rounds have no propensity"
        rounds = "The log has no propensities" if missing == read else some
        opening = f"{rounds} (--propensity names their column, if there is one)."
    elif 2 * builder.certain > read:
        opening = f"{builder.certain:,} of {read:,} rounds have the propensity 1, as a rollout's baseline gives."
    else:
        return
    log.faults.warn(
        f"Note: {opening} Such rounds teach only what your rule tried. They cannot show what another action would "
        "have earned there, and they mislead if the rule used facts that are not among the features. So this is a "
        "starting point, and no proof of a gain: a [rollout] with a share above 0 measures that."
    )


def warm_start(campaign: Campaign, log: Log, seed: int) -> tuple[Agent, int]:
    """Returns the agent and the number of rounds that were read."""
    if campaign.learner.solver == "paper":
        raise CampaignError('the paper\'s algorithm starts from nothing; use solver = "descent" for a warm start')
    builder, learner = _learn(campaign, log)
    if log.take_additions() | (campaign.open_actions and log.unite_spellings(campaign.actions, are_ids=True)):
        builder, learner = _learn(campaign, log)
    training = learner.state.training
    for cause, count in learner.take_set_aside().items():
        log.faults.warn(f"Warning: left out {count:,} of the rounds, as {cause}.")
    if not training.acted:
        raise FileError(f"{log.source}: has no round that took one of the campaign's actions")
    _note_undrawn(campaign, log, builder)
    if builder.unmatched:
        log.faults.warn(
            f"Warning: left out the costs in {listed(builder.unmatched)}, as the campaign has no such resource "
            f"(it has {listed(campaign.resources) or 'none'}); name a cost with --cost RESOURCE=COLUMN."
        )
    builder.overruns.close(log.source, log.faults.warn)
    if guessed := ", ".join(sorted(builder.guessed_resources)):
        log.faults.warn(
            f"Some rounds have no cost, so {guessed} is taken as half of max_cost there "
            "until real costs outweigh that; name a column with --cost."
        )
    if builder.unrated:
        rounds, assumed = f"{builder.unrated:,} of {training.rounds:,} rounds", campaign.assumed_reward
        effect = "teach only their costs" if assumed is None else f"get the campaign's default_reward, {assumed:g}"
        log.faults.warn(f"{rounds} are unrated, and {effect}.")
    names = [*campaign.indexed_actions, NO_ACTION]
    tried = {example.choice or names[example.action] for example in (*training.kept, *training.fresh)}
    if untried := [name for name, action in campaign.actions.items() if not (name in tried or action.retired)]:
        log.faults.warn(f"The log never took {', '.join(map(repr, untried[:10]))}, which will be explored afresh.")
    return warm_agent(campaign, seed, learner.state), training.rounds
