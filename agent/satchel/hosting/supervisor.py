"""Keeps the learner's process running, from a thread of its own. A solve in a thread would hold the GIL."""

import logging
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from io import BufferedIOBase
from typing import Protocol

from satchel.hosting.messages import Alive, Learned, Report, Start, Trouble, Update, encoded, receive
from satchel.learning.intake import log_set_aside
from satchel.learning.learned_policy import LearnedPolicy
from satchel.storage.packing import unpack

log = logging.getLogger("satchel")

START_SECONDS = 60.0  # allowed for the process's imports, however little silence is allowed afterwards
FIRST_RESTART_SECONDS, MAX_RESTART_SECONDS = 1.0, 60.0
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Training(Protocol):
    """One campaign's side of the exchange. The supervisor's thread makes these calls."""

    def start(self) -> Start:
        """What a new process begins from."""

    def updates(self) -> Iterable[Update]:
        """It is asked after each heartbeat, so that none pile up during a solve."""

    def take(self, report: Report, policy: LearnedPolicy | None) -> None:
        """`policy` is the report's, unpacked."""


class Supervisor:
    def __init__(self, program: str, training: Training, silent_seconds: float) -> None:
        """`program` is a module that calls `process.main`."""
        self._program, self._training, self._silent_seconds = program, training, silent_seconds
        self._environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self._process: subprocess.Popen[bytes] | None = None
        self._restart_seconds, self._owner = FIRST_RESTART_SECONDS, os.getpid()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name="satchel-learner", daemon=True)
        self._thread.start()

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
            try:
                cause = self._run_process()
            except Exception as error:  # if this thread ended, learning would stop in silence
                cause = repr(error)
            if not self._stopped.is_set():
                self._training.take(Trouble("process", cause), None)
            self._stopped.wait(self._restart_seconds)
            self._restart_seconds = min(2 * self._restart_seconds, MAX_RESTART_SECONDS)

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
                log.info("started the learner", extra={"pid": process.pid})
                with suppress(EOFError, ConnectionError):
                    self._exchange(ours, reports)
                return f"it exited with the code {process.wait(START_SECONDS)}"
            except TimeoutError:
                return f"it was silent for {ours.gettimeout():g} s"
            finally:
                process.kill()
                process.wait()

    def _exchange(self, child: socket.socket, reports: BufferedIOBase) -> None:
        child.settimeout(max(START_SECONDS, self._silent_seconds))
        child.sendall(encoded(self._training.start()))
        while not self._stopped.is_set():
            self._take(report := receive(reports, Report))
            child.settimeout(self._silent_seconds)
            for update in self._training.updates() if isinstance(report, Alive) else ():
                child.sendall(encoded(update))
        self.stop()  # the process may have started after `stop` looked for it

    def _take(self, report: Report) -> None:
        if not isinstance(report, Learned):
            self._training.take(report, None)
            return
        self._training.take(report, policy := unpack(report.policy, LearnedPolicy) if report.policy else None)
        log_set_aside(report.set_aside)
        if policy:
            self._restart_seconds = FIRST_RESTART_SECONDS
            times = {"began": round(report.began, 3), "seconds": round(report.seconds, 3)}
            log.info("solved", extra={"rounds": policy.learned_from, **times})
