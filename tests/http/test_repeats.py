"""Of the pendings that ask for one id at once, on any workers, only one is given the action as new."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest

from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.core.sharding.messages import DecideRequest, ShardMessage
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics
from satchel.service.http.relay import Relay
from satchel.service.inputs.pending import PendingRequests
from satchel.service.peers.encoding import ANSWERS_KEY
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState
from satchel.storage.packing import pack, unpack
from support.campaigns import campaign

INBOX = ShardPartitions(campaign(), 0).inbox


@pytest.fixture
async def processes(tmp_path):
    """The bus, the one shard's worker, and three processes. The first serves the shard, and the others relay."""
    served, bus = campaign(), await SqliteBus.connect(tmp_path / "bus.db")
    await ensure_topics(bus, served, 1)
    pendings = [PendingRequests(served) for _ in range(3)]
    async with AsyncExitStack() as stack:
        stack.push_async_callback(bus.close)
        for pending in pendings:
            await stack.enter_async_context(Relay(served, pending).connected(bus, 1))
        assignment = Assignment(served, Settings.model_construct(), MetricsState(served), pending=pendings[0])
        yield bus, await stack.enter_async_context(start_runner(bus, assignment)), pendings


@pytest.mark.parametrize("askers", [(0, 0), (1, 1), (0, 1), (1, 2), (0, 0, 1, 1, 2, 2)], ids=str)
async def test_one_caller_gets_the_action_and_the_others_a_repeat(processes, askers):
    bus, worker, pendings = processes
    asked = asyncio.gather(*(pendings[each].ask(pendings[each].parser.context({"id": "r"})) for each in askers))
    while len(await read_all(bus, INBOX)) < len(set(askers) - {0}):
        await asyncio.sleep(0.005)
    while not asked.done():
        await worker.step()
    first, *others = sorted((json.loads(answer.value) for answer in asked.result()), key=lambda each: each["reason"])
    assert (first["reason"], worker.shard.rounds) == ("policy", 1)
    assert others == [first | {"reason": "repeated"}] * (len(askers) - 1)


async def test_a_process_that_gives_no_name_is_answered_and_a_bad_question_is_refused(processes):
    bus, worker, _ = processes
    values = {"good": b'{"id": "good"}', "bad": b"[", "other": b'{"id": "good"}'}
    questions = [DecideRequest(name, 1.0, value) for name, value in values.items()]
    await bus.send(INBOX, [(None, pack(ShardMessage(questions=questions)))])
    await worker.step()
    [_, record] = await read_all(bus, INBOX)
    refused = {answer.id: answer.is_refusal for answer in unpack(record.value, ShardMessage).answers}
    assert (record.key, refused) == (ANSWERS_KEY, {"good": False, "bad": True, "other": True})
