"""The learner's process for `Agent(background=True)`. Its standard input is a socket, and it exits when that closes."""

import os
import socket
import time
import traceback
from contextlib import suppress

from satchel.contract.campaign.definition import Campaign
from satchel.hosting.messages import ClosedRounds, Reply, Start, encoded, receive
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.storage.packing import pack, unpack


def _solve(learner: Learner) -> Reply:
    began = time.time()
    try:
        policy = learner.solve()
    except Exception as error:  # the next epoch brings other data, and may well work
        return Reply(failure=f"a solve failed with {error!r}; the last policy goes on\n{traceback.format_exc()}")
    seconds = time.time() - began
    return Reply(policy=pack(policy), began=began, seconds=seconds)


def _serve(agent: socket.socket) -> None:
    stream = agent.makefile("rb")
    start = receive(stream, Start)
    learner = Learner(Problem(Campaign.model_validate_json(start.campaign)), unpack(start.state, LearnerState))
    while True:
        rounds = receive(stream, ClosedRounds)
        learner.absorb(rounds.examples)
        if rounds.is_last:
            is_due = learner.due()
            reply = _solve(learner) if is_due else Reply()
            reply.set_aside = learner.take_set_aside()
            if is_due or rounds.wants_state:
                reply.state = pack(learner.state)
            agent.sendall(encoded(reply))


def main() -> None:
    os.nice(5)  # on a busy machine, deciding comes first
    with socket.socket(fileno=0) as agent, suppress(EOFError, ConnectionError):
        agent.setblocking(True)
        _serve(agent)


if __name__ == "__main__":
    main()
