"""The learners' process. Its standard input is a socket, and it exits when that closes. It stores nothing.

Each campaign's learner has a thread and an event loop of its own, so a long solve slows the others but stops none.
"""

import asyncio
import gc
import os
import socket
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from satchel.contract.campaign.definition import Campaign
from satchel.hosting import messages
from satchel.hosting.messages import (
    PROCESS,
    Alive,
    Amounts,
    Ended,
    Examples,
    Learned,
    Report,
    Solving,
    Start,
    Stop,
    Trouble,
    Update,
)
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.storage.packing import pack, unpack

# New amounts bring on a solve only after a rest: this long, or this many times the last solve if that is longer.
# The pacer follows them at once in any case.
REST_SECONDS, REST_SOLVES = 5.0, 4
HEARTBEAT_SECONDS = 0.25  # of the process: the supervisor starts and stops learners in answer
SWITCH_SECONDS = 0.0005  # a solve gives up the GIL thousands of times, and each time waits this long for another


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


class _Host:
    def __init__(self, parent: socket.socket, kind: type[HostedLearner]) -> None:
        self._parent, self._kind, self._sending = parent, kind, threading.Lock()
        self._stops: dict[int, threading.Event] = {}
        self._takers: dict[int, Callable[[Update], object]] = {}

    def report(self, number: int, report: Report | Ended) -> None:
        message = messages.encoded(number, report)
        with self._sending, suppress(ConnectionError):  # `listen` then ends the process
            self._parent.sendall(message)

    def listen(self) -> None:
        """It has a thread of its own, so that the process ends with its parent even in the middle of a solve."""
        stream = self._parent.makefile("rb")
        try:
            while True:
                self._take(*messages.receive(stream, Start | Stop | Update))
        except (EOFError, ConnectionError):
            os._exit(0)
        except Exception:  # the heartbeats would go on, and hide that nothing is being learned
            traceback.print_exc()
            os._exit(1)

    def _take(self, number: int, message: Start | Stop | Update) -> None:
        if isinstance(message, Start):
            self._stops[number] = threading.Event()
            threading.Thread(target=self._run, args=(number, message), daemon=True).start()
        elif isinstance(message, Stop):
            self._stops.get(number, threading.Event()).set()
        elif take := self._takers.get(number):
            with suppress(RuntimeError):  # the learner has just failed, and its loop is closed
                take(message)

    def _run(self, number: int, start: Start) -> None:
        try:
            asyncio.run(self._serve(number, start))
            ended = Ended()
        except BaseException as error:
            ended = Ended(repr(error), traceback.format_exc())
        self._takers.pop(number, None)
        del self._stops[number]
        gc.collect()  # its training set, which the next learner would otherwise be built beside
        self.report(number, ended)

    async def _serve(self, number: int, start: Start) -> None:
        hosted = self._kind(start, partial(self.report, number))
        loop = asyncio.get_running_loop()
        self._takers[number] = lambda update: loop.call_soon_threadsafe(hosted.take, update)
        running = asyncio.create_task(hosted.run())
        while not self._stops[number].is_set():
            if running.done():
                return running.result()
            hosted.report(Alive())
            await asyncio.sleep(hosted.heartbeat_seconds)
        running.cancel()
        await asyncio.wait([running])
        return None


def main(kind: type[HostedLearner]) -> None:
    os.nice(5)  # on a busy machine, deciding comes first
    gc.freeze()
    gc.set_threshold(50_000)
    sys.setswitchinterval(SWITCH_SECONDS)
    parent = socket.socket(fileno=0)
    parent.setblocking(True)
    host = _Host(parent, kind)
    threading.Thread(target=host.listen, daemon=True).start()
    while True:
        time.sleep(HEARTBEAT_SECONDS)
        host.report(PROCESS, Alive())


if __name__ == "__main__":
    main(HostedLearner)
