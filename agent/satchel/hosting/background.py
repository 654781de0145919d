"""The agent's side of a learner that runs in a child process.

The agent keeps the state that the process sent last, and the rounds that have closed since. The two together are the
whole learner. So a save never waits for a solve, and a process that dies is replaced with nothing lost.
"""

import threading
from collections.abc import Iterator, Sequence

from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.hosting.messages import Amounts, Examples, Learned, Report, Start, Trouble
from satchel.hosting.supervisor import Supervisor
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.models import trees
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import Example
from satchel.storage.packing import pack, unpack

MAX_PENDING_BYTES = 256 << 20  # of rounds that the last state lacks; a tenth of it brings on a new state
EXAMPLE_BYTES = 500  # a round's memory beside its context
ROUNDS_AT_ONCE = 200  # encoding holds the GIL, so it is done in small pieces
SILENT_SECONDS = 300.0  # as the service allows a solve by default
_FULL = "the learner is too far behind, so rounds that close now teach nothing; budgets and decisions are not affected"


class AgentTraining:
    def __init__(self, campaign: Campaign, state: LearnerState, supervisor: Supervisor | None = None) -> None:
        """With a `supervisor`, it takes the place of the campaign's learner there."""
        if in_script := sorted(name for name in campaign.code if name.startswith("__main__:")):
            raise CampaignError(f"background: another process cannot import {in_script[0]}; move it into a module")
        trees.available()  # loads LightGBM now, which would otherwise hold up the first call that serves trees
        self._campaign = campaign.model_dump_json()
        self._lock = threading.Lock()  # for the fields below; never held while waiting for the process
        self._state = pack(state)
        self._pending: list[Example] = []
        self._pending_bytes, self._is_full = 0, False
        self._policy: LearnedPolicy | None = None
        self._troubles: list[str] = []
        self._sent_campaign = self._campaign
        self.supervisor = supervisor or Supervisor(f"{__package__}.process", SILENT_SECONDS)
        self.supervisor.host(campaign.name, self)

    def absorb(self, examples: Sequence[Example]) -> None:
        if not examples:
            return
        with self._lock:
            was_full, self._is_full = self._is_full, self._pending_bytes >= MAX_PENDING_BYTES
            if not self._is_full:
                self._pending += examples
                self._pending_bytes += sum(EXAMPLE_BYTES + len(example.context) for example in examples)
            elif not was_full:
                self._troubles.append(_FULL)

    def change_amounts(self, campaign: Campaign) -> None:
        self._campaign = campaign.model_dump_json()

    def take_news(self) -> tuple[LearnedPolicy | None, list[str]]:
        """The latest policy if it is new, and the troubles since the last call."""
        with self._lock:
            news, self._policy, self._troubles = (self._policy, self._troubles), None, []
        return news

    @property
    def state(self) -> LearnerState:
        """As it was before any solve that is running, with all the rounds so far."""
        with self._lock:
            packed, pending = self._state, list(self._pending)
        state = unpack(packed, LearnerState)
        state.training.arrivals += pending
        return state

    def start(self) -> Start:
        self._sent = self._sent_bytes = 0  # the pending rounds that this process has
        self._is_new, self._is_answered = True, True  # a new one is asked at once, as an edit may call for a solve
        return Start(self._campaign, self._state)

    def updates(self) -> Iterator[Amounts | Examples]:
        if self._sent_campaign != (campaign := self._campaign):
            self._sent_campaign = campaign
            yield Amounts(campaign)
        if not (self._is_answered and (self._is_new or len(self._pending) > self._sent)):
            return
        with self._lock:
            unsent, self._sent, self._sent_bytes = self._pending[self._sent :], len(self._pending), self._pending_bytes
        self._is_new = self._is_answered = False
        for first in range(0, len(unsent), ROUNDS_AT_ONCE):
            yield Examples(unsent[first : first + ROUNDS_AT_ONCE])
        yield Examples([], is_last=True, wants_state=self._sent_bytes > MAX_PENDING_BYTES // 10)

    def take(self, report: Report, policy: LearnedPolicy | None) -> None:
        match report:
            case Trouble("solve", cause, traceback):
                self._note(f"a solve failed with {cause}; the last policy goes on\n{traceback}")
            case Trouble(cause=cause):
                self._note(f"the learner's process failed, and will be restarted; the last policy goes on: {cause}")
            case Learned(state=state):
                self._is_answered = True
                if state:
                    self._accept(state, policy)

    def _note(self, trouble: str) -> None:
        with self._lock:
            if trouble not in self._troubles:
                self._troubles.append(trouble)

    def _accept(self, state: bytes, policy: LearnedPolicy | None) -> None:
        with self._lock:
            self._state, self._policy = state, policy or self._policy
            covered, self._pending = self._pending[: self._sent], self._pending[self._sent :]
            self._pending_bytes -= self._sent_bytes
        self._sent = 0
        while covered:  # freeing them all in one step would hold the GIL for milliseconds
            del covered[-ROUNDS_AT_ONCE:]
