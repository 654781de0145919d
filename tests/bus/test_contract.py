"""One suite for both buses."""

import asyncio
import time

import pytest
from aiokafka.partitioner import murmur2
from hypothesis import given
from hypothesis import strategies as st

from satchel.bus.base import MAX_MESSAGE_BYTES, BusError, BusRefusalError, FencedError, OffsetLostError, Partition
from satchel.bus.kafka.bus import KafkaBus
from satchel.bus.partitioning import partitions_of
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus


@pytest.fixture(params=["sqlite", "kafka"])
def connect(request, tmp_path):
    if request.param == "sqlite":
        return lambda: SqliteBus.connect(tmp_path / "bus.db")
    address = request.getfixturevalue("broker").address
    return lambda: KafkaBus.connect(address)


@pytest.fixture
async def bus(connect):
    bus = await connect()
    yield bus
    await bus.close()


@pytest.fixture
async def left(bus, name):
    await bus.create_topic(name, 2, {})
    return Partition(name, 0)


@pytest.fixture
def right(left):
    return Partition(left.topic, 1)


def numbered(count):
    return [(None, b"%d" % number) for number in range(count)]


async def values(bus, partition):
    return [record.value for record in await read_all(bus, partition)]


async def test_creating_a_topic_again_changes_nothing(bus, left):
    await bus.create_topic(left.topic, 5, {})
    assert (await bus.partition_counts())[left.topic] == 2


async def test_records_keep_their_order_keys_bytes_and_time(bus, left):
    sent = [(b"k", b"\xff\x00"), (None, b""), (b"tombstone", None)]
    before = time.time()
    await bus.send(left, sent)
    records = await read_all(bus, left)
    assert [(record.key, record.value) for record in records] == sent
    assert [record.offset for record in records] == [0, 1, 2]
    assert all(before - 1 <= record.timestamp / 1000 <= time.time() + 1 for record in records)


async def test_a_commit_writes_every_partition_and_the_offsets(bus, left, right, name):
    assert await bus.committed(name, [left]) == {}
    writer = await bus.writer(name, name)
    await writer.commit({left: [(None, b"a")], right: [(None, b"b")]}, {left: 41})
    await writer.close()
    assert (await values(bus, left), await values(bus, right)) == ([b"a"], [b"b"])
    assert await bus.committed(name, [left, right]) == {left: 41}


async def test_a_commit_may_be_larger_than_one_batch(bus, left, name):
    sent = [(None, bytes([number]) * MAX_MESSAGE_BYTES) for number in range(4)] + numbered(3000)
    writer = await bus.writer(name, name)
    await writer.commit({left: sent}, {})
    await writer.close()
    assert await values(bus, left) == [value for _, value in sent]


async def test_an_oversized_message_is_refused_with_its_whole_commit(bus, left, right, name):
    writer = await bus.writer(name, name)
    with pytest.raises(BusRefusalError, match="over the limit"):
        await writer.commit({left: numbered(1), right: [(None, bytes(MAX_MESSAGE_BYTES + 1))]}, {left: 1})
    await writer.close()
    assert (await values(bus, left), await bus.committed(name, [left])) == ([], {})


@pytest.mark.parametrize("with_offsets", [True, False])
async def test_a_fenced_writer_writes_nothing(bus, connect, left, name, with_offsets):
    older = await bus.writer(name, name)
    await older.commit({left: [(None, b"first")]}, {left: 1})
    elsewhere = await connect()
    newer = await elsewhere.writer(name, name)
    with pytest.raises(FencedError):
        await older.commit({left: [(None, b"stale")]}, {left: 2} if with_offsets else {})
    await newer.commit({left: [(None, b"second")]}, {})
    for opened in (older, newer, elsewhere):
        await opened.close()
    assert (await values(bus, left), await bus.committed(name, [left])) == ([b"first", b"second"], {left: 1})


@pytest.mark.parametrize("is_fenced", ["before", "after"])
async def test_a_commit_that_was_expected_is_whole_and_is_fenced_like_any_other(bus, left, right, name, is_fenced):
    writer = await bus.writer(name, name)
    await writer.expect([left])
    await writer.commit({left: [(None, b"a")], right: [(None, b"b")]}, {left: 1})
    successor = await bus.writer(name, name) if is_fenced == "before" else None
    await writer.expect([left, right])
    await asyncio.sleep(0.2)  # for the broker's answer, which a slow batch would find waiting
    successor = successor or await bus.writer(name, name)
    with pytest.raises(FencedError):
        await writer.commit({left: [(None, b"lost")], right: [(None, b"lost")]}, {})
    await successor.commit({left: [(None, b"c")]}, {})
    assert [record.value for each in (left, right) for record in await read_all(bus, each)] == [b"a", b"c", b"b"]
    assert await bus.committed(name, [left]) == {left: 1}
    for each in (writer, successor):
        await each.close()


async def test_a_reader_keeps_to_its_limit_and_misses_nothing(bus, left, right):
    await bus.send(left, numbered(25))
    await bus.send(right, numbered(25))
    reader = await bus.reader({left: 5, right: 0})
    seen = {left: [], right: []}
    while reader.positions != {left: 25, right: 25}:
        found = await reader.poll(1, 10)
        assert sum(map(len, found.values())) <= 10
        for partition, records in found.items():
            seen[partition] += [record.offset for record in records]
    assert not await reader.poll(0.05, 10)
    await reader.close()
    assert seen == {left: list(range(5, 25)), right: list(range(25))}


async def test_reading_where_records_were_trimmed_is_a_loud_error(bus, left):
    await bus.send(left, numbered(10))
    await bus.trim(left, 6)
    assert await bus.extent(left) == (6, 10)
    assert await values(bus, left) == [b"6", b"7", b"8", b"9"]
    with pytest.raises(OffsetLostError, match=f"offset 2 of {left.topic}"):
        await read_all(bus, left, start=2)


async def test_a_group_assigns_each_partition_to_one_member_and_rebalances_when_one_leaves(bus, connect, left, name):
    async def settled(members, sizes):
        while True:
            assignments = [await member.assigned() for member in members]
            if [len(assigned or ()) for assigned in assignments] == sizes:
                return assignments
            await asyncio.sleep(0.05)

    elsewhere = await connect()
    first = await bus.join(name, left.topic, 5, 3)
    assert await settled([first], [2]) == [{0, 1}]
    second = await elsewhere.join(name, left.topic, 5, 3)
    assert await settled([first, second], [1, 1]) == [{0}, {1}]
    await first.close()
    assert await settled([second], [2]) == [{0, 1}]

    newer = [await each.join(name, left.topic, 5, 4) for each in (bus, elsewhere)]
    while not all(member.is_standing_by for member in newer):
        await settled([second, *newer], [2, 0, 0])
        await asyncio.sleep(0.05)
    await second.close()
    await settled(newer, [1, 1])
    assert not any(member.is_standing_by for member in newer)
    late = await bus.join(name, left.topic, 5, 3)
    with pytest.raises(BusError, match="newer release"):
        await settled([*newer, late], [0, 0, 2])
    await settled(newer, [1, 1])
    for member in (*newer, late):
        await member.close()
    await elsewhere.close()


@given(st.lists(st.binary(max_size=40), max_size=20), st.integers(1, 256))
def test_keys_go_to_the_partitions_that_javas_producer_picks(keys, count):
    assert partitions_of(keys, count) == [(murmur2(key) & 0x7FFFFFFF) % count for key in keys]


async def test_a_paused_partition_delivers_nothing_and_loses_nothing(bus, left, right):
    async def until(partition, offset):
        while reader.positions[partition] < offset:
            for each, records in (await reader.poll(0.1, 2)).items():
                delivered[each] += [record.offset for record in records]

    await bus.send(left, numbered(10))
    reader, delivered = await bus.reader({left: 0, right: 0}), {left: [], right: []}
    await until(left, 2)
    reader.pause({left})
    await bus.send(right, numbered(6))
    await until(right, 6)
    assert (reader.positions[left], delivered[left]) == (2, [0, 1])
    reader.pause(())
    await until(left, 10)
    await reader.close()
    assert delivered == {left: list(range(10)), right: list(range(6))}
