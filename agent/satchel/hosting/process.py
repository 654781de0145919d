"""The learner's process. Its standard input is a socket, and it exits when that closes. It stores nothing."""

import asyncio
import gc
import os
import socket
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from io import BufferedIOBase

from satchel.contract.campaign.definition import Campaign
from satchel.hosting import messages
from satchel.hosting.messages import Alive, Amounts, Examples, Learned, Report, Solving, Start, Trouble, Update
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.storage.packing import pack, unpack

# New amounts bring on a solve only after a rest: this long, or this many times the last solve if that is longer.
# The pacer follows them at once in any case.
REST_SECONDS, REST_SOLVES = 5.0, 4


class HostedLearner:
    """One campaign's learner, fed by the supervisor. To take the rounds from elsewhere, replace `begin` and `run`."""

    heartbeat_seconds = 0.05  # the supervisor sends its updates in answer, so this is also how long they wait

    def __init__(self, start: Start, report: Callable[[Report], None]) -> None:
        self.report, self._rested_at = report, 0.0
        self._amounts: deque[Amounts] = deque(maxlen=1)
        self._examples: asyncio.Queue[Examples] = asyncio.Queue()
        self.learner = self.begin(Campaign.model_validate_json(start.campaign), start.source)

    def begin(self, campaign: Campaign, source: bytes) -> Learner:
        return Learner(Problem(campaign), unpack(source, LearnerState))

    async def run(self) -> None:
        while True:
            sent = await self._examples.get()
            self.learner.absorb(sent.examples)
            if sent.is_last:
                learned = self.solve_if_due()
                if learned.began or sent.wants_state:
                    learned.state = pack(self.learner.state)
                self.report(learned)

    def take(self, update: Update) -> None:
        if isinstance(update, Amounts):
            self._amounts.append(update)
        else:
            self._examples.put_nowait(update)

    def solve_if_due(self) -> Learned:
        learned = Learned()
        if time.monotonic() >= self._rested_at:
            self._follow_amounts()
        if self.learner.due():
            self._follow_amounts()
            self.report(Solving())
            learned.began, began = time.time(), time.monotonic()
            try:
                policy = self.learner.solve()
                learned.seconds, learned.policy = time.monotonic() - began, pack(policy)
            except Exception as error:  # the next epoch brings other data, and may well work
                self.report(Trouble("solve", repr(error), traceback.format_exc()))
            self._rested_at = time.monotonic() + max(REST_SECONDS, REST_SOLVES * (time.monotonic() - began))
        learned.set_aside = self.learner.take_set_aside()
        return learned

    def _follow_amounts(self) -> None:
        if self._amounts:
            self.learner.change_amounts(Problem(Campaign.model_validate_json(self._amounts.pop().campaign)))


def _listen(stream: BufferedIOBase, loop: asyncio.AbstractEventLoop, hosted: HostedLearner) -> None:
    """It runs in a thread, so that the process ends with its parent even in the middle of a solve."""
    try:
        while True:
            loop.call_soon_threadsafe(hosted.take, messages.receive(stream, Update))
    except (EOFError, ConnectionError):
        os._exit(0)
    except Exception:  # the heartbeats would go on, and hide that nothing is being learned
        traceback.print_exc()
        os._exit(1)


async def _serve(parent: socket.socket, kind: type[HostedLearner]) -> None:
    stream = parent.makefile("rb")
    hosted = kind(messages.receive(stream, Start), lambda report: parent.sendall(messages.encoded(report)))
    threading.Thread(target=_listen, args=(stream, asyncio.get_running_loop(), hosted), daemon=True).start()
    running = asyncio.create_task(hosted.run())
    while not running.done():
        hosted.report(Alive())
        await asyncio.sleep(hosted.heartbeat_seconds)
    running.result()


def main(kind: type[HostedLearner]) -> None:
    os.nice(5)  # on a busy machine, deciding comes first
    gc.set_threshold(50_000)
    with socket.socket(fileno=0) as parent, suppress(EOFError, ConnectionError):
        parent.setblocking(True)
        asyncio.run(_serve(parent, kind))


if __name__ == "__main__":
    main(HostedLearner)
