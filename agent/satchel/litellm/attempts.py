"""What becomes of each attempt at a request. Each that Satchel decides is a round, so a retry is decided afresh.

An attempt is *waiting* from its decision until its call starts, and then *running* until the call ends. One that never
starts is cancelled. A bill is reported whenever it is known, whatever the attempt's state. An attempt that Satchel did
not decide gets its round only then.
"""

import asyncio
import time
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from satchel.client.async_client import AsyncClient
from satchel.litellm.bounds import cost_by_usage
from satchel.litellm.common import Fields, Recent, Tasks, warn_once
from satchel.litellm.content import answer_of
from satchel.litellm.failures import FailureSampler
from satchel.litellm.judge import Judge
from satchel.litellm.outbox import Outbox
from satchel.litellm.request import Conversation, Conversations, stored_at
from satchel.litellm.settings import GroupSettings

START_SECONDS = 30.0  # a Router can drop a request after the decision, and call no hook
FIRST_POLL_SECONDS, LAST_POLL_SECONDS, GIVE_UP_SECONDS = 1.0, 60.0, 86_400.0
CLOSE_POLL_SECONDS = 0.02
REDACTED = "redacted-by-litellm"  # what it logs of a stream under turn_off_message_logging
KEPT_AFTER_END = 10_000  # attempts, as LiteLLM may still log one or follow it with another
_UNFINISHED = ("queued", "in_progress")
_FINISHED = ("completed", "incomplete", "failed", "cancelled")

Pricer = Callable[[Any], float | None]  # LiteLLM's cost of a response


@dataclass(slots=True, weakref_slot=True, eq=False)
class Trail:
    """One request, through its retries and fallbacks."""

    group: str
    router: Any
    features: Fields  # those that name its accounts and its conversation
    conversation: Conversation
    failed: set[str] = field(default_factory=set)  # ids of deployments
    last: "Attempt | None" = None
    refusal: tuple[Any, str] | None = None  # the class and message of one that no fallback may get round


@dataclass(slots=True, weakref_slot=True, eq=False)
class Attempt:
    trail: Trail
    model: str
    round_id: str | None = None
    context: Fields | None = None  # where it has no round: that of the round which is to take its bill
    is_action: bool = False  # whether the call is its round's action; if not, the round only takes its bill
    is_free: bool = False  # by the model's prices
    prices: tuple[float, float] | None = None  # the deployment's own
    for_judge: str | None = None
    deployment_id: str = ""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    is_innermost: bool = True  # LiteLLM serves some routes by calling another, and then tells of the answer twice
    is_answered: bool = False
    is_billed: bool = False
    has_failed: bool = False


def is_unfinished(response: Any) -> bool:
    return getattr(response, "object", None) == "response" and getattr(response, "status", None) in _UNFINISHED


class Reporter:
    def __init__(self, settings: GroupSettings, client: AsyncClient) -> None:
        self._settings, self.conversations = settings, Conversations()
        self._outbox, self._failures, self._tasks = Outbox(client), FailureSampler(client), Tasks()
        self.judge = Judge(settings.judge) if settings.judge else None
        self._waiting: dict[Attempt, asyncio.TimerHandle] = {}
        self._running: Recent[Attempt, None] = Recent()
        self._ended: deque[Attempt | Trail] = deque(maxlen=KEPT_AFTER_END)
        self._in_background: dict[str, tuple[Attempt, Pricer]] = {}  # by the provider's id of the response

    def keep(self, known: Attempt | Trail) -> None:
        """The hooks hold these only weakly."""
        self._ended.append(known)

    def expect(self, attempt: Attempt) -> None:
        self._waiting[attempt] = asyncio.get_running_loop().call_later(START_SECONDS, self.cancel, attempt)

    def start(self, attempt: Attempt) -> None:
        if timer := self._waiting.pop(attempt, None):
            timer.cancel()
        self._running[attempt] = None

    def _end(self, attempt: Attempt) -> bool:
        """Whether it had not ended yet."""
        if attempt in self._waiting:
            self.start(attempt)
        self.keep(attempt)
        return self._running.pop(attempt, False) is None

    def _put(self, attempt: Attempt, **outcome: object) -> None:
        self._outbox.put({"id": attempt.round_id, **outcome}, attempt.context)

    def _charge(self, attempt: Attempt, cost: float, outcome_id: str, **more: object) -> None:
        self._put(attempt, outcome_id=outcome_id, cost={self._settings.resource: cost}, **more)

    def cancel(self, attempt: Attempt) -> None:
        if self._end(attempt) and attempt.is_action:
            self._put(attempt, cancelled=True)

    def withdraw(self, round_id: str) -> None:
        self._outbox.put({"id": round_id, "cancelled": True})

    def succeed(self, attempt: Attempt, cost: float | None, response: Any) -> None:
        """The reward stays open for a rating. An unknown cost is left to the campaign's `missing_cost`."""
        self._end(attempt)
        attempt.is_billed, outcome_id = True, f"litellm-bill-{uuid.uuid4().hex}"
        cost = cost or cost_by_usage(attempt.prices, response)
        if cost or attempt.is_free:  # LiteLLM also bills 0 where it lacks a price or the usage
            self._charge(attempt, cost or 0, outcome_id, final="cost")
        else:
            rule = "the campaign's missing_cost applies" if attempt.is_action else "it may be booked as free"
            warn_once(f"LiteLLM gives no cost for {attempt.model!r}, so {rule}; set its prices")
            self._put(attempt, outcome_id=outcome_id, final="cost")
        self.conversations.note_answer(attempt.trail.conversation, response)
        asked, attempt.for_judge = attempt.for_judge, None
        if asked and (answer := answer_of(response)) and answer != REDACTED:
            self._tasks.start(self._judge(attempt, asked, answer))

    async def _judge(self, attempt: Attempt, asked: str, answer: str) -> None:
        assert self.judge
        score = await self.judge.score(attempt.trail.router, asked, answer)
        if score is not None and not attempt.has_failed:
            # It must not be added to a user's rating.
            self._put(attempt, outcome_id="litellm-judge", reward=score, final="reward", replaces=True)

    def fail(self, attempt: Attempt, cost: float = 0) -> None:
        """LiteLLM may tell of one failure several times. A stream that broke off has a cost."""
        if cost and not attempt.is_billed:
            attempt.is_billed = True
            self._charge(attempt, cost, f"litellm-part-{attempt.token}", final="cost")
        attempt.trail.failed.add(attempt.deployment_id)
        is_first, attempt.has_failed, attempt.for_judge = not attempt.has_failed, True, None
        if self._end(attempt) and attempt.is_action:
            self._charge(attempt, 0, "litellm-no-bill", final="cost")
        if is_first and attempt.is_action:
            self._tasks.start(self._rate_failure(attempt))

    async def _rate_failure(self, attempt: Attempt) -> None:
        reward = self._settings.failure_reward if await self._failures.takes(attempt.model) else None
        self._put(attempt, outcome_id="litellm-failure", reward=reward, final="reward")

    def follow(self, attempt: Attempt, response: Any, price: Pricer) -> None:
        """A background response has its usage only when it is done, and its caller may never read it."""
        self._end(attempt)
        attempt.is_billed = True  # what LiteLLM logs for the call is not its bill
        self._in_background[stored_at(response.id)[0]] = attempt, price
        self._tasks.start(self._poll(attempt.trail.router, response.id))

    async def _poll(self, router: Any, response_id: str) -> None:
        pause, key, until = FIRST_POLL_SECONDS, stored_at(response_id)[0], time.monotonic() + GIVE_UP_SECONDS
        while router and key in self._in_background and time.monotonic() < until:
            await asyncio.sleep(pause)
            pause = min(1.5 * pause, LAST_POLL_SECONDS)
            try:
                if key in self._in_background:
                    self.note_read(await router.aget_responses(response_id=response_id, disable_fallbacks=True))
            except Exception as error:
                if getattr(error, "status_code", None) == 404:
                    break
        if self._in_background.pop(key, None):
            warn_once("a background response was gone before its bill was read, so the campaign's missing_cost applies")

    def note_read(self, response: Any) -> None:
        if getattr(response, "object", None) == "response" and getattr(response, "status", None) in _FINISHED:
            with suppress(KeyError):
                attempt, price = self._in_background.pop(stored_at(response.id)[0])
                self.succeed(attempt, price(response) if response.usage else None, response)
                if response.status == "failed":
                    self.fail(attempt)

    async def close(self) -> None:
        for attempt in list(self._waiting):
            self.cancel(attempt)
        for _ in range(int(self._settings.timeout / CLOSE_POLL_SECONDS) + 1):  # LiteLLM logs a call after it returns
            if self._running or self._outbox or self._tasks:
                await asyncio.sleep(CLOSE_POLL_SECONDS)
        self._tasks.cancel()
        self._outbox.stop()
