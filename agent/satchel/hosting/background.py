"""The agent's side of a learner that runs in a child process.

A solve in a thread would hold the GIL, and would need the host's collector paused and its BLAS threads limited.

The agent keeps the state that the process sent last, and the rounds that have closed since. The two together are the
whole learner. So a save never waits for a solve, and a process that dies is replaced with nothing lost.
"""

import logging
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from io import BufferedIOBase

from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.hosting.messages import ClosedRounds, Reply, Start, encoded, receive
from satchel.learning.intake import log_set_aside
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.models import trees
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import Example
from satchel.storage.packing import pack, unpack

log = logging.getLogger("satchel")

MAX_PENDING_BYTES = 256 << 20  # of rounds that the last state lacks; a tenth of it brings on a new state
EXAMPLE_BYTES = 500  # a round's memory beside its context
ROUNDS_AT_ONCE = 200  # encoding holds the GIL, so it is done in small pieces
REST_SECONDS = 0.05  # between two exchanges, so that a busy agent sends many rounds in each
SILENT_SECONDS = 300.0  # as the service allows a solve by default
FIRST_RESTART_SECONDS, MAX_RESTART_SECONDS = 1.0, 60.0
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_FULL = "the learner is too far behind, so rounds that close now teach nothing; budgets and decisions are not affected"


def _size(examples: Sequence[Example]) -> int:
    return sum(EXAMPLE_BYTES + len(example.context) for example in examples)


class BackgroundLearner:
    def __init__(self, campaign: Campaign, state: LearnerState) -> None:
        if in_script := sorted(name for name in campaign.code if name.startswith("__main__:")):
            raise CampaignError(f"background: another process cannot import {in_script[0]}; move it into a module")
        trees.available()  # loads LightGBM now, which would otherwise hold up the first call that serves trees
        self._campaign, self._host = campaign.model_dump_json(), os.getpid()
        self._environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self._lock = threading.Lock()  # for the fields below; never held while waiting for the process
        self._state = pack(state)
        self._pending: list[Example] = []
        self._pending_bytes, self._is_full = 0, False
        self._policy: LearnedPolicy | None = None
        self._troubles: list[str] = []
        self._process: subprocess.Popen[bytes] | None = None
        self._restart_seconds = FIRST_RESTART_SECONDS
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name="satchel-learner", daemon=True)
        self._thread.start()

    @property
    def is_in_a_fork(self) -> bool:
        return os.getpid() != self._host

    def absorb(self, examples: Sequence[Example]) -> None:
        if not examples:
            return
        with self._lock:
            was_full, self._is_full = self._is_full, self._pending_bytes >= MAX_PENDING_BYTES
            if not self._is_full:
                self._pending += examples
                self._pending_bytes += _size(examples)
            elif not was_full:
                self._troubles.append(_FULL)

    def take_policy(self) -> LearnedPolicy | None:
        """The latest one, if it is new."""
        with self._lock:
            policy, self._policy = self._policy, None
        return policy

    def take_troubles(self) -> list[str]:
        with self._lock:
            troubles, self._troubles = self._troubles, []
        return troubles

    @property
    def state(self) -> LearnerState:
        """As it was before any solve that is running, with all the rounds so far."""
        with self._lock:
            packed, pending = self._state, list(self._pending)
        state = unpack(packed, LearnerState)
        state.training.arrivals += pending
        return state

    def stop(self) -> None:
        """Takes no lock and does not wait, as the collector may call it from any thread."""
        if self.is_in_a_fork:
            return
        self._closed.set()
        if process := self._process:
            process.kill()

    def close(self) -> None:
        self.stop()
        self._thread.join()

    def _keep_running(self) -> None:
        while True:
            try:
                cause = self._run_process()
            except Exception as error:  # if this thread ended, learning would stop in silence
                cause = repr(error)
            if self._closed.is_set():
                return
            self._report(f"the learner's process failed, and will be restarted; the last policy goes on: {cause}")
            if self._closed.wait(self._restart_seconds):
                return
            self._restart_seconds = min(2 * self._restart_seconds, MAX_RESTART_SECONDS)

    def _report(self, trouble: str) -> None:
        with self._lock:
            if trouble not in self._troubles:
                self._troubles.append(trouble)

    def _run_process(self) -> str:
        """Run one process, and return why it ended."""
        ours, theirs = socket.socketpair()
        with ours, ours.makefile("rb") as replies:
            with theirs:
                command = [sys.executable, "-P", "-m", f"{__package__}.process"]
                # A separate group keeps Ctrl-C from the learner, which the agent stops itself.
                self._process = process = subprocess.Popen(
                    command, stdin=theirs.fileno(), env=self._environment, process_group=0
                )
            try:
                log.info("started the learner", extra={"pid": process.pid})
                ours.settimeout(SILENT_SECONDS)
                with suppress(EOFError, ConnectionError):
                    self._exchange(ours, replies)
                return f"it exited with the code {process.wait(SILENT_SECONDS)}"
            except TimeoutError:
                return f"it was silent for {SILENT_SECONDS:g} s"
            finally:
                process.kill()
                process.wait()

    def _exchange(self, process: socket.socket, replies: BufferedIOBase) -> None:
        process.sendall(encoded(Start(self._campaign, self._state)))
        sent = 0  # how many of the pending rounds this process has
        while not self._closed.is_set():
            with self._lock:
                unsent, size = self._pending[sent:], self._pending_bytes
            for first in range(0, len(unsent), ROUNDS_AT_ONCE):
                process.sendall(encoded(ClosedRounds(unsent[first : first + ROUNDS_AT_ONCE], is_last=False)))
            process.sendall(encoded(ClosedRounds([], is_last=True, wants_state=size > MAX_PENDING_BYTES // 10)))
            sent += len(unsent)
            if (reply := receive(replies, Reply)).state:
                self._accept(reply, sent, size)
                sent = 0
            log_set_aside(reply.set_aside)
            while not self._closed.wait(REST_SECONDS) and len(self._pending) == sent:
                pass
        self.stop()  # the process may have started after `stop` looked for it

    def _accept(self, reply: Reply, rounds: int, size: int) -> None:
        """The reply's state has the first `rounds` of the pending ones, which take `size` bytes."""
        policy = unpack(reply.policy, LearnedPolicy) if reply.policy else None
        with self._lock:
            self._state, self._policy = reply.state, policy or self._policy
            covered, self._pending = self._pending[:rounds], self._pending[rounds:]
            self._pending_bytes -= size
        while covered:  # freeing them all in one step would hold the GIL for milliseconds
            del covered[-ROUNDS_AT_ONCE:]
        self._restart_seconds = FIRST_RESTART_SECONDS
        if reply.failure:
            self._report(reply.failure)
        if policy:
            log.info("solved", extra={"rounds": policy.learned_from, "began": reply.began, "seconds": reply.seconds})
