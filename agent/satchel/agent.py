"""The library: the service's core and learner, in the caller's process and with no broker."""

import os
import time
import traceback
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar, cast

import msgspec
import orjson

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.edits import edited
from satchel.contract.errors import shown
from satchel.contract.events import Context, Outcome, Reason
from satchel.contract.forgetting import Forgotten
from satchel.contract.misspellings import INSPECTED_EVENTS, likely_mistake
from satchel.contract.periods import DAY
from satchel.contract.times import JUMP_SECONDS, MAX_EPOCH_SECONDS
from satchel.core.deciding.repeats import earlier_decision
from satchel.core.decision import Decision
from satchel.core.events.parsed import BadEventError
from satchel.core.events.parser import EventParser, parsed_in_order
from satchel.core.joining.open_contexts import dropped_notice
from satchel.core.rollout_status import evidence_level, going_back
from satchel.core.rounds import decisions_of
from satchel.core.shard import Shard
from satchel.core.sharding.report import report_of
from satchel.core.status import Status, status_of
from satchel.core.step import Effects, Step
from satchel.core.stuck import Episodes, resume_notice, stuck_causes
from satchel.hosting.background import SILENT_SECONDS, AgentTraining
from satchel.hosting.lock import FairLock
from satchel.learning.intake import log_set_aside
from satchel.learning.learned_policy import LearnedPolicy, first_policy, log_findings
from satchel.learning.learner import Learner
from satchel.learning.numerics import paused_collector
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.storage.envelope import StorageError
from satchel.storage.files import write_atomically
from satchel.storage.history import amendment_events, examples, histories
from satchel.storage.items import SavedAgent, agent_file
from satchel.storage.packing import pack, unpack

WARM_SOLVES = 3  # each starts from the last, and finds better scales for the features
CHECK_ROUNDS = 500  # between two checks of whether learning is stuck, so that they cost next to nothing

_WENT_BACK = (
    "the time is far behind that of an earlier call, so one of the two came from a wrong clock; "
    "the agent follows this one, and no period gets its budgets twice"
)
_STAYS_AHEAD = (
    "now is more than a window behind that of an earlier call, so the agent keeps the later time; "
    "if that came from a wrong clock, no period will renew and no window will close until now has caught up"
)

T = TypeVar("T")
OnHistory = Callable[[list[dict[str, Any]]], object]


class Agent:
    """Decides and learns. By default solves run inline, so the seed, the events and their times fix every result.

    >>> agent = Agent(Campaign.model_validate({"name": "hello", "actions": {"wave": {}}}), seed=1)
    >>> [decision] = agent.decide([{"id": "r1", "features": {"hour": 9}}])
    >>> agent.observe([{"id": decision.id, "reward": 1, "final": True}])
    >>> decision.action, agent.status().reward
    ('wave', 1.0)

    Any number of threads may share it. With `background=True` a child process solves, and no call waits for that.
    `on_history` is given the history events of each call that closes or amends a round.
    """

    def __init__(
        self, campaign: Campaign, seed: int = 0, *, background: bool = False, on_history: OnHistory | None = None
    ) -> None:
        if not isinstance(campaign, Campaign):
            raise TypeError("Agent takes a Campaign: use Campaign.load(path) or Campaign.model_validate(dict)")
        if not hasattr(seed, "__index__"):
            raise TypeError(f"seed: should be an integer, not {shown(seed)}")
        if not (on_history is None or callable(on_history)):
            raise TypeError(f"on_history: should be a function that takes a list of events, not {shown(on_history)}")
        for caution in campaign.cautions():
            warnings.warn(caution, stacklevel=2)
        self._shard = Shard(campaign, first_policy(campaign), int(seed))
        self._inspected = dict.fromkeys(("context", "outcome"), 0)
        self._parser = EventParser(campaign)
        self._learner = Learner(self._shard.problem)
        self._on_history, self._history = on_history, list[bytes | None]()
        self._episodes, self._check_at = Episodes(), 0
        self._has_warned_of_drops = self._is_closed = False
        self._lock, self._saving = FairLock(), FairLock()
        self._background: AgentTraining | None = None
        if background:
            self._move_to_background()

    @property
    def campaign(self) -> Campaign:
        return self._shard.campaign

    def decide(self, contexts: Iterable[Mapping[str, Any] | Context], now: float | None = None) -> list[Decision]:
        """One decision for each context, in order. An id that was decided before gets that action again."""
        contexts = self._listed("context", contexts)
        with self._lock:
            parsed = self._checked("context", contexts, self._parser.contexts)
            self._advance(now, is_deciding=True)
            self._learn()
            shard = self._shard
            if shard.rounds >= self._check_at:
                self._warn_if_stuck()
            # Recalled first, since deciding may push old rounds out of memory.
            known = shard.join.known([context.id for context in parsed])
            recalled = {each: earlier_decision(shard.join, shard.names, each) for each in known} if known else {}
            step = Step(outcomes_watermark=shard.now, contexts=parsed, known=known)
            if len(parsed) > 1 and shard.campaign.open_actions and not self._background:
                with paused_collector():
                    effects = self._apply(step)
            else:
                effects = self._apply(step)
            decisions = decisions_of(effects.decisions, shard.names)
            self._hand_over()
        if len(decisions) == len(parsed):
            return decisions
        fresh, answers = {decision.id: decision for decision in decisions}, []
        for context in parsed:
            answers.append(recalled.get(context.id) or fresh[context.id])
            recalled[context.id] = msgspec.structs.replace(answers[-1], reason=Reason.REPEATED.value)
        return answers

    def observe(self, outcomes: Iterable[Mapping[str, Any] | Outcome], now: float | None = None) -> None:
        """Add rewards and costs to their rounds."""
        outcomes = self._listed("outcome", outcomes)
        with self._lock:
            parsed = self._checked("outcome", outcomes, self._parser.outcomes)
            self._advance(now, is_deciding=False)
            overruns, on_none = sum(self._shard.ledger.overruns.values()), self._shard.join.totals.streaks.on_none
            self._apply(Step(outcomes=parsed, outcomes_watermark=self._shard.now))
            if sum(self._shard.ledger.overruns.values()).bit_length() > overruns.bit_length():
                self._check_at = 0  # so that the next decision warns of an outsized bill, while overruns are rare
            self._learn()
            self._hand_over()
            if self._shard.join.totals.streaks.on_none and not on_none:
                self._warn_if_stuck()

    def control(self, event: Mapping[str, Any], now: float | None = None) -> None:
        """Apply a control event, such as {"share": 0.25}. Without `now`, the agent's time stays where it is.

        After {"forget": …} it returns once the policy has been fitted again. Other threads go on meanwhile, if that
        happens in the background.
        """
        self._refuse_if_closed()
        with self._lock:
            try:
                control = self._parser.control(event)
            except BadEventError as error:
                raise ValueError(f"control event: {error}") from None
            if now is not None:
                self._advance(now, is_deciding=False)
            shard = self._shard
            is_resuming = shard.budget.state.paused and control.paused is False
            self._apply(Step(controls=[control]))
            if self._background:
                self._background.change_amounts(self._shard.campaign_in_force)
            else:
                self._learner.change_amounts(Problem(self._shard.campaign_in_force))
            self._hand_over()
        if control.forget:
            self._wait_for_refit()
        if is_resuming and shard.counts.idle and (horizon := shard.campaign.horizon):
            warnings.warn(resume_notice(shard.rounds, horizon), RuntimeWarning, 2)

    def explain(self, context: Mapping[str, Any] | Context, now: float | None = None) -> dict[str, Any]:
        """How each action would stand if this context came now. Nothing is booked, and no later decision changes."""
        self._refuse_if_closed()
        if isinstance(context, Mapping) and context.get("id") is None:
            context = {**context, "id": uuid.uuid4().hex}
        with self._lock:
            [parsed] = self._checked("context", [context], self._parser.contexts)
            if now is not None:
                self._advance(now, is_deciding=False)
            self._hand_over()
            return self._shard.explain(parsed)

    def status(self) -> Status:
        self._refuse_in_a_fork()
        with self._lock:
            return status_of(self._shard, is_live=bool(self._background))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole agent to one file, or into `path` where that is an existing folder."""
        self._refuse_in_a_fork()
        with self._saving:  # so that an earlier state never replaces a later one
            with self._lock:
                learned = (self._background or self._learner).state
                if self._background:
                    self._adopt_if_new(learned.last_policy)
                data = pack(SavedAgent(self._shard.state(), learned))
            write_atomically(agent_file(path), data)

    def close(self) -> None:
        """End the learner's process, if there is one. Afterwards only `status` and `save` work."""
        self._is_closed = True
        if self._background:
            self._background.supervisor.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        campaign: Campaign | None = None,
        *,
        background: bool = False,
        on_history: OnHistory | None = None,
    ) -> Self:
        """The agent as it was saved. It goes on with the decisions of one that never stopped.

        An edited `campaign` takes over, with the ledger and what was learned. A file cannot make Satchel import code:
        where its campaign names any, give that `campaign` here too.
        """
        saved = _read(path)
        shard = Shard.restore(saved.shard, campaign)
        if campaign is not None:
            shard.apply(Step(edit=edited(shard.campaign, campaign)))
        agent = cls(shard.campaign, on_history=on_history)
        agent._parser = EventParser(shard.campaign, shard.ledger.budgets)
        agent._shard, agent._learner = shard, Learner(Problem(shard.campaign_in_force), saved.learner)
        if saved.learner.last_policy is None:  # so that an edit before the first solve is noticed
            agent._learner.resume_from(cast(LearnedPolicy, shard.policy))
        if background:
            agent._move_to_background()
        return agent

    def _move_to_background(self) -> None:
        self._background = AgentTraining(self._shard.campaign_in_force, self._learner.state)
        del self._learner
        weakref.finalize(self, self._background.supervisor.stop)

    def _refuse_in_a_fork(self) -> None:
        if self._background and self._background.supervisor.is_in_a_fork:
            raise RuntimeError("this agent's learner belongs to the parent process; create the agent after the fork")

    def _refuse_if_closed(self) -> None:
        if self._background:
            self._refuse_in_a_fork()
        if self._is_closed:
            raise RuntimeError("the agent is closed")

    def _listed(self, kind: str, events: Iterable[Any]) -> list[Any]:
        """Call it outside the lock, as the caller's iterator may be slow."""
        self._refuse_if_closed()
        if type(events) is list:
            return events.copy()
        if isinstance(events, Mapping | Context | Outcome | str | bytes):
            raise ValueError(f"expected a list of {kind}s; put a single one in brackets")
        if hasattr(events, "columns"):
            raise ValueError(f'expected a list of {kind}s, not a table; build them from its to_dict("records")')
        return list(events)

    def _checked(self, kind: str, events: list[Any], check: Callable[[Sequence[object]], list[T]]) -> list[T]:
        """Check the whole batch before any of it is applied."""
        try:
            checked = parsed_in_order(kind, events, check)
        except BadEventError as error:
            raise ValueError(str(error)) from None
        if (inspected := self._inspected[kind]) < INSPECTED_EVENTS:
            for event in events[: INSPECTED_EVENTS - inspected]:
                if slip := likely_mistake(kind, event, self.campaign):
                    warnings.warn(f"{kind}: {slip}", stacklevel=3)
            self._inspected[kind] += len(events)
        return checked

    def _advance(self, now: float | None, is_deciding: bool) -> None:
        if now is not None and not (hasattr(now, "__float__") and 0 <= float(now) < MAX_EPOCH_SECONDS):
            raise ValueError(f"now: should be epoch seconds, not {now!r}")
        shard = self._shard
        given = time.time() if now is None else float(now)
        if (behind := shard.now - given) > 0:
            # Callers may pass their events' own times, a little out of order. Those leave the time where it is.
            is_jump = behind > (JUMP_SECONDS if now is None else DAY + self.campaign.window)
            if is_jump and (is_deciding or now is None):
                warnings.warn(_WENT_BACK, RuntimeWarning, 3)
            else:
                if behind > max(JUMP_SECONDS, self.campaign.window):
                    warnings.warn(_STAYS_AHEAD, RuntimeWarning, 3)
                given = shard.now
        self._apply(Step(now=given, outcomes_watermark=given, contexts_watermark=given))

    def _warn_if_stuck(self) -> None:
        """Call it before deciding, so that a warning that is turned into an error loses no booked decision."""
        self._check_at = self._shard.rounds + CHECK_ROUNDS
        causes = stuck_causes(self._shard, [report_of(self._shard)], is_live=bool(self._background))
        causes.pop("no_contexts", None)  # they have just come
        for cause in self._episodes.note(causes)[0]:
            warnings.warn(f"learning is stuck ({cause}): {causes[cause]}", RuntimeWarning, 3)
        if (dropped := self._shard.join.totals.dropped_contexts) and not self._has_warned_of_drops:
            self._has_warned_of_drops = True
            warnings.warn(
                f"dropped contexts: {dropped_notice(dropped, self.campaign.max_open_bytes)}", RuntimeWarning, 3
            )

    def _apply(self, step: Step) -> Effects:
        shard = self._shard
        is_guarded = shard.campaign.rollout and shard.campaign.rollout.max_loss is not None
        level = is_guarded and evidence_level([shard.join.trial.state.counted])
        effects = shard.apply(step)
        is_due = is_guarded and level != evidence_level([shard.join.trial.state.counted])
        if is_due and (control := going_back(shard, [report_of(shard)])):
            shard.apply(Step(controls=[control]))
            self._check_at = 0  # so that the next decision warns of it
        if effects.forgotten:
            self._forget(effects.forgotten)
        if effects.closed or effects.amendments:
            (self._background or self._learner).absorb(examples(effects.closed, shard.number, effects.amendments))
            if self._on_history:
                events = histories(effects.closed, shard.number, shard.names)
                events += amendment_events(effects.amendments, shard.number, shard.names)
                self._history += (value for _, value in events)
        return effects

    def _hand_over(self) -> None:
        """Call it last, so that the function finds the agent whole."""
        if self._history and self._on_history:
            events, self._history = self._history, []
            try:
                self._on_history([orjson.loads(event or b"") for event in events])
            except Exception as error:  # raising would invite a retry, and the call's events are already booked
                warnings.warn(f"on_history failed with {error!r}, and lost {len(events):,} events", RuntimeWarning, 3)

    def _forget(self, forgotten: Forgotten) -> None:
        if self._background is None:
            self._learner.forget(forgotten)
            return
        campaign, state = self._shard.campaign_in_force, self._background.state
        self._adopt_if_new(state.last_policy)
        Learner(Problem(campaign), state).forget(forgotten)
        self._background = AgentTraining(campaign, state, self._background.supervisor)

    def _wait_for_refit(self) -> None:
        """So that a save no longer has the old policy, which knows features by name."""
        deadline, erasures = time.monotonic() + SILENT_SECONDS, self._shard.forgotten.count
        while not self._is_closed and time.monotonic() < deadline:
            with self._lock:
                if not self._learn() or cast(LearnedPolicy, self._shard.policy).erasures >= erasures:
                    return
            time.sleep(0.02)

    def _learn(self) -> bool:
        """Returns whether a policy may yet come from the background."""
        if self._background:
            policy, troubles = self._background.take_news()
            self._adopt_if_new(policy)
            for trouble in troubles:
                warnings.warn(trouble, RuntimeWarning, 3)
            return not troubles
        if self._learner.due():
            self._solve()
            log_set_aside(self._learner.take_set_aside())
        return False

    def _solve(self) -> None:
        try:
            policy = self._learner.solve()
        except Exception as error:  # raising would invite a retry, and the call's events are already booked
            warnings.warn(
                f"a solve failed with {error!r}; the last policy goes on\n{traceback.format_exc()}", RuntimeWarning, 4
            )
        else:
            self._adopt(policy)

    def _adopt_if_new(self, policy: LearnedPolicy | None) -> None:
        if policy and policy.number > self._shard.policy_offered:
            self._adopt(policy)

    def _adopt(self, policy: LearnedPolicy) -> None:
        log_findings(self._shard.policy, policy)
        self._apply(Step(policy=policy))


def _read(path: str | os.PathLike[str]) -> SavedAgent:
    try:
        return unpack(agent_file(path).read_bytes(), SavedAgent)
    except StorageError as error:
        raise ValueError(f"cannot load an agent from {path}: {error}") from None


def load_shard(path: str | os.PathLike[str], trusted: Campaign | None) -> Shard:
    return Shard.restore(_read(path).shard, trusted)


def warm_agent(campaign: Campaign, seed: int, learned: LearnerState) -> Agent:
    """An agent that has played no round, and has solved on this training set."""
    agent = Agent(campaign, seed)
    agent._learner = Learner(agent._shard.problem, learned)
    for _ in range(WARM_SOLVES):
        agent._learner.refit_next()
        agent._solve()
    return agent
