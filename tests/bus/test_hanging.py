"""Transactions whose markers a real broker skipped. It skips the partitions that its coordinator was never told of."""

import json
from contextlib import AsyncExitStack
from unittest import mock

import pytest

from satchel.bus.base import BusError, BusRefusalError, Partition
from satchel.bus.kafka import writer as kafka_writer
from satchel.bus.kafka.bus import KafkaBus
from satchel.bus.reading import read_all
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState
from support.campaigns import campaign


@pytest.fixture
async def bus(broker, monkeypatch):
    monkeypatch.setattr("satchel.bus.reading.STALL_SECONDS", 20)
    bus = await KafkaBus.connect(broker.address)
    yield bus
    await bus.close()


def skipping_markers(writer, partitions):
    transactions = writer._producer._txn_manager
    enlist = transactions.maybe_add_partition_to_txn
    return mock.patch.object(transactions, "maybe_add_partition_to_txn", lambda one: one in partitions or enlist(one))


class Stage:
    """Partitions a and b are the writer's own, and it shares the inbox i."""

    def __init__(self, bus, name, stack):
        self.bus, self.name, self.stack = bus, name, stack
        self.partitions = {letter: Partition(name, number) for number, letter in enumerate("abi")}

    async def new_writer(self):
        *exclusive, inbox = self.partitions.values()
        self.writer = await self.bus.writer(self.name, self.name, exclusive, [inbox])
        self.stack.push_async_callback(self.writer.close)

    async def write(self, value, to="abi", skipped="", aborted=False, lost=""):
        """The records for `lost` never arrive. The offsets make sure that the coordinator knows of the transaction."""

        async def deliver(producer, partition, *rest):
            if partition not in [self.partitions[letter] for letter in lost]:
                await real(producer, partition, *rest)

        real, producer = kafka_writer.deliver, self.writer._producer
        ending = producer.abort_transaction if aborted else producer.commit_transaction
        with (
            skipping_markers(self.writer, [self.partitions[letter] for letter in skipped]),
            mock.patch.object(producer, "commit_transaction", ending),
            mock.patch.object(kafka_writer, "deliver", deliver),
        ):
            messages = {self.partitions[letter]: [(None, value.encode())] for letter in to}
            await self.writer.commit(messages, {self.partitions["a"]: 0})

    async def visible(self):
        records = [await read_all(self.bus, partition) for partition in self.partitions.values()]
        return ["".join(record.value.decode() for record in own) for own in records]


@pytest.fixture
async def stage(bus, name):
    await bus.create_topic(name, 3, {})
    async with AsyncExitStack() as stack:
        stage = Stage(bus, name, stack)
        await stage.new_writer()
        await stage.write("1")
        await stage.visible()  # which waits for those markers
        yield stage


CASES = {
    "committed, with a marker on one own partition": ([{"skipped": "bi"}], ["12", "12", "12"]),
    "committed, with a marker only in the inbox": ([{"skipped": "ab"}], ["12", "12", "12"]),
    "committed, with every marker but the inbox's": ([{"skipped": "i"}], ["12", "12", "12"]),
    "committed, with no marker": ([{"skipped": "abi"}], ["12", "12", "12"]),
    "aborted, with a marker only in the inbox": ([{"skipped": "ab", "aborted": True}], ["1", "1", "1"]),
    "aborted, with every marker but the inbox's": ([{"skipped": "i", "aborted": True}], ["1", "1", "1"]),
    "cut short, with no marker": ([{"skipped": "abi", "aborted": True, "lost": "b"}], ["1", "1", "1"]),
    "two committed, the second with no marker": ([{"skipped": "a"}, {"to": "a", "skipped": "a"}], ["123", "12", "12"]),
    "committed, and then one aborted elsewhere": (
        [{"to": "a", "skipped": "a"}, {"to": "b", "aborted": True}],
        ["12", "1", "1"],
    ),
}


@pytest.mark.parametrize("case", CASES)
async def test_the_next_writer_ends_a_hanging_transaction_alike_on_every_partition(stage, case):
    transactions, expected = CASES[case]
    for number, transaction in enumerate(transactions, 2):
        await stage.write(str(number), **transaction)
    await stage.new_writer()
    assert await stage.visible() == expected


async def assert_stops_without_a_marker(stage, message):
    with pytest.raises(BusRefusalError, match=rf"hangs on {stage.name} \(partition 0\).*{message}"):
        await stage.new_writer()
    first = stage.partitions["a"]
    assert (await stage.bus.stable_ends([first]))[first] == 2


async def test_a_committed_and_an_aborted_transaction_on_one_partition_stop_the_writer(stage):
    await stage.write("2", skipped="a")
    await stage.write("3", skipped="a", aborted=True)
    await assert_stops_without_a_marker(stage, "one marker would end both")


async def test_a_committed_transaction_that_a_later_abort_took_with_it_stops_the_writer(stage):
    await stage.write("2", to="ab", skipped="ab")
    await stage.write("3", to="b", aborted=True)
    await assert_stops_without_a_marker(stage, "another partition shows it as aborted")


async def test_a_transaction_whose_only_marker_was_trimmed_stops_the_writer(stage):
    await stage.write("2", skipped="ab")
    await read_all(stage.bus, inbox := stage.partitions["i"])
    await stage.bus.trim(inbox, (await stage.bus.extent(inbox)).end)
    await assert_stops_without_a_marker(stage, "have been deleted")


async def test_another_writers_open_transaction_in_the_inbox_is_left_alone(stage, bus, name):
    other = await bus.writer(f"{name}.other", name)
    stage.stack.push_async_callback(other.close)
    await other._producer.begin_transaction()
    await other._producer.send_and_wait(name, b"x", partition=2)
    await stage.write("2", skipped="i")
    await stage.new_writer()
    await other._producer.commit_transaction()
    assert await stage.visible() == ["12", "12", "1x2"]


@pytest.mark.parametrize("has_old_tags", [False, True], ids=["this release", "the first release"])
async def test_a_shard_recovers_after_the_marker_of_its_checkpoint_was_skipped(bus, name, has_old_tags):
    async def with_an_old_tag(producer, partition, messages, tag):
        await deliver(producer, partition, messages, tag.rpartition(b":")[0] if has_old_tags else tag)

    served, deliver = campaign(name=name), kafka_writer.deliver
    partitions = ShardPartitions(served, 0)
    assignment = Assignment(served, Settings.model_construct(), MetricsState(served))
    await ensure_topics(bus, served, 1)
    await bus.send(partitions.contexts, [(None, json.dumps({"id": number}).encode()) for number in range(5)])
    async with start_runner(bus, assignment) as worker:
        while worker.shard.rounds < 5:
            await worker.step()
        await read_all(bus, partitions.journal)
        with (
            skipping_markers(worker._journal._writer, [partitions.journal]),
            mock.patch.object(kafka_writer, "deliver", with_an_old_tag),
        ):
            await worker.checkpoint()
    for _ in range(2):
        async with start_runner(bus, assignment) as worker:
            assert worker.shard.rounds == 5


async def test_a_writer_does_not_go_on_after_a_failure(stage):
    """A later transaction is taken as proof that the one before it was committed."""
    with (
        mock.patch.object(kafka_writer, "deliver", side_effect=kafka_writer.errors.KafkaError),
        pytest.raises(BusError),
    ):
        await stage.write("2")
    with pytest.raises(BusError, match="must be replaced"):
        await stage.write("3")
