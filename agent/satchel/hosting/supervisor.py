"""Keeps one process of learners running, from a thread of its own. A solve in a thread would hold the GIL."""

import logging
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from io import BufferedIOBase
from itertools import count
from typing import Protocol

from satchel.hosting.messages import Alive, Ended, Learned, Report, Start, Stop, Trouble, Update, encoded, receive
from satchel.learning.intake import log_set_aside
from satchel.learning.learned_policy import LearnedPolicy
from satchel.storage.packing import unpack

log = logging.getLogger("satchel")

START_SECONDS = 60.0  # allowed for the process's imports, however little silence is allowed afterwards
FIRST_RESTART_SECONDS, MAX_RESTART_SECONDS = 1.0, 60.0
IDLE_SECONDS = 0.05  # between two looks for a learner to start, while there is no process
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Training(Protocol):
    """One campaign's side of the exchange. The supervisor's thread makes these calls."""

    def start(self) -> Start:
        """What a new process begins from."""

    def updates(self) -> Iterable[Update]:
        """It is asked after each heartbeat, so that none pile up during a solve."""

    def take(self, report: Report, policy: LearnedPolicy | None) -> None:
        """`policy` is the report's, unpacked."""


@dataclass(eq=False)
class _Learner:
    training: Training
    context: Context = field(default_factory=copy_context)  # its owner's, from which a log takes the campaign's name
    due_at: float = 0.0  # when to start it, unless it runs
    restart_seconds: float = FIRST_RESTART_SECONDS
    deadline: float = 0.0  # for its next report
    is_stopping: bool = False

    def take(self, report: Report) -> None:
        if not isinstance(report, Learned):
            self.training.take(report, None)
            return
        self.training.take(report, policy := unpack(report.policy, LearnedPolicy) if report.policy else None)
        log_set_aside(report.set_aside)
        if policy:
            self.restart_seconds = FIRST_RESTART_SECONDS
            times = {"began": round(report.began, 3), "seconds": round(report.seconds, 3)}
            log.info("solved", extra={"rounds": policy.learned_from, **times})


class Supervisor:
    def __init__(self, program: str, silent_seconds: float) -> None:
        """`program` is a module that calls `process.main`. One learner's silence ends the process, and so all."""
        self._program, self._silent_seconds = program, silent_seconds
        self._environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self.hosted: dict[str, _Learner] = {}  # by campaign; replaced whole, because the thread reads it
        self._running: dict[int, _Learner] = {}  # by number; the thread's own
        self._numbers = count(1)
        self._process: subprocess.Popen[bytes] | None = None
        self._owner, self._stopped = os.getpid(), threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name="satchel-learner", daemon=True)
        self._thread.start()

    def host(self, campaign: str, training: Training) -> None:
        """Start the campaign's learner, in place of any that it has."""
        self.hosted = self.hosted | {campaign: _Learner(training)}

    def release(self, campaign: str) -> None:
        self.hosted = {name: learner for name, learner in self.hosted.items() if name != campaign}

    @property
    def is_in_a_fork(self) -> bool:
        return os.getpid() != self._owner

    def stop(self) -> None:
        """Does not wait, as the collector may call it from any thread."""
        if not self.is_in_a_fork:
            self._stopped.set()
            if process := self._process:
                process.kill()

    def close(self) -> None:
        self.stop()
        self._thread.join()

    def _keep_running(self) -> None:
        while not self._stopped.is_set():
            if not self._due():
                self._stopped.wait(IDLE_SECONDS)
                continue
            try:
                cause = self._run_process()
            except Exception as error:  # if this thread ended, learning would stop in silence
                cause = repr(error)
            failed, self._running = [*self._running.values()] or self._due(), {}
            for learner in failed:
                self._fail(learner, Trouble("process", cause))

    def _due(self) -> list[_Learner]:
        now, running = time.monotonic(), set(self._running.values())
        return [learner for learner in self.hosted.values() if learner not in running and learner.due_at <= now]

    def _fail(self, learner: _Learner, trouble: Trouble) -> None:
        learner.due_at = time.monotonic() + learner.restart_seconds
        learner.restart_seconds = min(2 * learner.restart_seconds, MAX_RESTART_SECONDS)
        if learner in self.hosted.values() and not self._stopped.is_set():
            learner.context.run(learner.take, trouble)

    def _run_process(self) -> str:
        """Run one process, and return why it ended."""
        ours, theirs = socket.socketpair()
        with ours, ours.makefile("rb") as reports:
            with theirs:
                # A separate group keeps Ctrl-C from the learner, which its parent stops itself.
                # A new session would do so too, but there the learner's nice value would have no effect.
                command = [sys.executable, "-P", "-m", self._program]
                self._process = process = subprocess.Popen(
                    command, stdin=theirs.fileno(), env=self._environment, process_group=0
                )
            try:
                with suppress(EOFError, ConnectionError):
                    self._exchange(ours, reports, process.pid)
                return f"it exited with the code {process.wait(START_SECONDS)}"
            except TimeoutError:
                return f"it was silent for {self._silent_seconds:g} s"
            finally:
                process.kill()
                process.wait()

    def _exchange(self, child: socket.socket, reports: BufferedIOBase, pid: int) -> None:
        while not self._stopped.is_set():
            child.settimeout(max(START_SECONDS, self._silent_seconds))
            self._start_and_stop(child, pid)
            deadline = min((learner.deadline for learner in self._running.values()), default=None)
            if deadline is not None:
                if (seconds := deadline - time.monotonic()) <= 0:
                    raise TimeoutError
                child.settimeout(seconds)
            number, report = receive(reports, Report | Ended)
            if (learner := self._running.get(number)) is None:
                continue
            learner.deadline = time.monotonic() + self._silent_seconds
            if isinstance(report, Ended):
                self._fail(self._running.pop(number), Trouble("process", report.cause, report.traceback))
            elif learner in self.hosted.values():
                learner.context.run(learner.take, report)
                for update in learner.training.updates() if isinstance(report, Alive) else ():
                    child.sendall(encoded(number, update))
        self.stop()  # the process may have started after `stop` looked for it

    def _start_and_stop(self, child: socket.socket, pid: int) -> None:
        """A learner that is stopped in mid-solve keeps its deadline, so a solve that hangs is still ended."""
        hosted = set(self.hosted.values())
        for number, learner in self._running.items():
            if learner not in hosted and not learner.is_stopping:
                learner.is_stopping = True
                child.sendall(encoded(number, Stop()))
        for learner in self._due():
            self._running[number := next(self._numbers)] = learner
            learner.deadline = time.monotonic() + max(START_SECONDS, self._silent_seconds)
            learner.context.run(log.info, "started the learner", extra={"pid": pid})
            child.sendall(encoded(number, learner.training.start()))
