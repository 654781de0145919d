"""Sends outcomes off the request's path, and keeps them while Satchel cannot be reached."""

import asyncio
from collections import deque
from dataclasses import dataclass
from itertools import islice
from typing import Any

from satchel.client.async_client import AsyncClient
from satchel.contract.campaign.definition import NO_ACTION
from satchel.litellm.common import Fields, log

MAX_WAITING = 100_000
BATCH = 500
LATE_BATCH = 16  # each late round holds its bound for a moment, and many at once could take a live request's room
RETRY_SECONDS = 1.0
NO_MODEL: Fields = {"actions": [], "baseline": NO_ACTION}  # such a context gets none, whose round can still be billed


@dataclass(slots=True)
class _Report:
    outcome: dict[str, Any]
    context: Fields | None  # set until the outcome has a round


class Outbox:
    def __init__(self, client: AsyncClient) -> None:
        self._client = client
        self._waiting: deque[_Report] = deque()
        self._sender: asyncio.Task[None] | None = None

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, outcome: dict[str, Any], context: Fields | None = None) -> None:
        """The outcome must be safe to send twice. One for a call that has no round gets one from `context`."""
        if len(self._waiting) >= MAX_WAITING:
            log.error("too many outcomes are waiting for Satchel, so this one is dropped: %s", outcome)
            return
        self._waiting.append(_Report(outcome, context))
        if not self._sender or self._sender.done():
            self._sender = asyncio.create_task(self._send())

    def stop(self) -> None:
        if self._sender:
            self._sender.cancel()
        if self._waiting:
            log.error("%d outcomes could not be sent to Satchel", len(self._waiting))

    async def _send(self) -> None:
        one_by_one = 0  # after a refusal, which would otherwise take the good outcomes of its batch with it
        has_warned = False
        while batch := list(islice(self._waiting, 1 if one_by_one else BATCH)):
            if len(late := [place for place, each in enumerate(batch) if each.context]) > LATE_BATCH:
                del batch[late[LATE_BATCH] :]
            try:
                await self._deliver(batch)
            except OSError as error:
                if not has_warned:
                    log.warning("outcomes are waiting for Satchel: %s", error)
                has_warned = True
                await asyncio.sleep(RETRY_SECONDS)
                continue
            except ValueError as error:
                if len(batch) > 1:
                    one_by_one = len(batch)
                    continue
                if (context := batch[0].context) and context["actions"]:  # the campaign may lack the model
                    batch[0].context = {**context, **NO_MODEL}
                    continue
                log.error("Satchel refused an outcome: %s", error)
            one_by_one = max(one_by_one - 1, 0)
            for _ in batch:
                self._waiting.popleft()

    async def _deliver(self, batch: list[_Report]) -> None:
        late = [each for each in batch if each.context]
        for report, decision in zip(late, await self._client.decide(each.context or {} for each in late), strict=True):
            report.outcome["id"], report.context = decision.id, None
        await self._client.observe([each.outcome for each in batch])
