"""How requests are gathered into a batch."""

import asyncio
from itertools import count

from satchel.core.events.parsed import ParsedContext
from satchel.service.inputs.pending import ShardQueue


async def ask(queue, ids, turns):
    for each in ids:
        queue.put(ParsedContext(id=str(each)))
        for _ in range(turns):
            await asyncio.sleep(0)


async def test_requests_that_are_on_their_way_join_the_batch(monkeypatch):
    monkeypatch.setattr("satchel.service.inputs.pending.GATHER_SECONDS", 60)
    asking = asyncio.create_task(ask(queue := ShardQueue(), range(20), turns=4))
    await queue.filled
    await queue.gather()
    assert len(queue.take(100)) == 20
    await asking


async def test_requests_that_never_pause_do_not_hold_the_batch_back():
    asking = asyncio.create_task(ask(queue := ShardQueue(), count(), turns=1))
    await queue.filled
    await asyncio.wait_for(queue.gather(), 30)
    assert not asking.done()
    asking.cancel()
