"""What goes wrong only on a cluster of several brokers, or beside other people's producers and topics."""

import asyncio
import logging
import signal
import socket
from contextlib import asynccontextmanager

import pytest
from aiokafka import AIOKafkaClient, AIOKafkaProducer
from aiokafka.protocol.coordination import FindCoordinatorRequest
from confluent_kafka.admin import AdminClient, ConfigResource

from satchel.bus.base import BusError, BusRefusalError, Partition
from satchel.bus.kafka import KafkaBus
from satchel.bus.reading import readable_extents
from satchel.service.config import topic_settings
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics, open_bus
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.serving import Service
from satchel.service.telemetry.state import MetricsState
from support.broker import running_brokers
from support.campaigns import campaign

WEEK = {"retention.ms": str(7 * 86_400_000)}


@pytest.fixture(scope="module")
def pair(tmp_path_factory, broker):
    """Two brokers, of which the first is the controller. `broker` keeps these tests with the others that need Java."""
    with running_brokers(tmp_path_factory.mktemp("pair"), 2, 1, {"broker.session.timeout.ms": 120_000}) as brokers:
        yield brokers


def connected(address):
    return open_bus(Settings.resolve(kafka=address))


def worker_on(bus, served, metrics=None):
    return start_runner(bus, Assignment(served, Settings.model_construct(), metrics or MetricsState(served)))


@asynccontextmanager
async def serving(served, **settings):
    service = Service(served, Settings.resolve(metrics="off", **settings))
    task = asyncio.create_task(service.run())

    async def until(condition):
        async with asyncio.timeout(90):
            while not condition():
                assert not task.done(), task.result()
                await asyncio.sleep(0.02)

    try:
        await until(lambda: service.metrics.shards)
        yield service, until
    finally:
        task.cancel()
        await asyncio.wait([task])


async def test_a_bootstrap_host_that_never_answers_is_passed_over(broker, name, monkeypatch):
    monkeypatch.setattr("random.shuffle", lambda hosts: None)  # so that the silent one comes first
    with socket.create_server(("127.0.0.1", 0)) as silent:
        async with connected(f"127.0.0.1:{silent.getsockname()[1]},{broker.address}") as bus:
            await ensure_topics(bus, campaign(name=name), 1)
            async with worker_on(bus, campaign(name=name)) as worker:
                assert worker.shard.rounds == 0


async def test_another_producers_open_transaction_is_no_stall(broker, name, monkeypatch, caplog):
    served = campaign(name=name)
    metrics = MetricsState(served)
    async with (
        connected(broker.address) as bus,
        AIOKafkaProducer(bootstrap_servers=broker.address, transactional_id=name) as sink,
    ):
        await ensure_topics(bus, served, 1)
        await sink.begin_transaction()
        await sink.send_and_wait(served.topic("contexts"), b'{"id": 1}')
        async with worker_on(bus, served, metrics) as worker:
            with monkeypatch.context() as patch:
                patch.setattr("satchel.service.inputs.watchdog.STALL_SECONDS", 0)
                for _ in range(4):
                    await worker.step()
            assert not metrics.stalled
            assert caplog.text.count("open transaction") == 1
            contexts = Partition(served.topic("contexts"), 0)
            assert await readable_extents(bus, [contexts]) == {contexts: (0, 0)}  # where `satchel tail` stops
            await sink.commit_transaction()
            while not worker.shard.rounds:
                await worker.step()


@pytest.mark.parametrize("limit", [WEEK, {"retention.ms": "-1", "retention.bytes": "1000000000"}])
async def test_a_journal_that_expires_is_refused_at_the_first_start(broker, name, limit):
    async with connected(broker.address) as bus:
        await bus.create_topic(f"{name}.journal", 1, limit)
        with pytest.raises(BusRefusalError, match=f"--entity-name {name}.journal --add-config retention.ms=-1,"):
            await ensure_topics(bus, campaign(name=name), 1)


async def test_a_campaign_that_runs_on_such_a_journal_goes_on_with_an_error_in_its_log(broker, name, caplog):
    async with connected(broker.address) as bus:
        await bus.create_topic(f"{name}.journal", 2, WEEK)
        await bus.send(Partition(f"{name}.journal", 1), [(None, b"a checkpoint")])
        assert await ensure_topics(bus, campaign(name=name), None) == 2
    assert ["kafka-configs.sh" in each.message for each in caplog.records if each.levelno == logging.ERROR] == [True]


async def test_a_refused_setting_is_left_out_unless_it_is_essential(broker, name, monkeypatch, caplog):
    monkeypatch.setitem(topic_settings._PREFERRED["inbox"], "segment.bytes", "1")  # which this broker refuses
    async with connected(broker.address) as bus:
        await ensure_topics(bus, campaign(name=name), 1)
        monkeypatch.setitem(topic_settings._ESSENTIAL, "journal", {"retention.ms": "-2"})
        with pytest.raises(BusRefusalError, match=r"refused to create .*journal.*retention\.ms"):
            await ensure_topics(bus, campaign(name=f"{name}b"), 1)
    assert f"{name}.inbox without segment.bytes, which" in caplog.text
    admin = AdminClient({"bootstrap.servers": broker.address})
    [described] = admin.describe_configs([ConfigResource("topic", f"{name}.inbox")]).values()
    assert described.result()["retention.ms"].value == "-1"


async def test_one_copy_is_warned_of_only_where_there_could_be_more(broker, pair, name, caplog):
    async with connected(broker.address) as bus:
        await ensure_topics(bus, campaign(name=name), 1)
    async with serving(campaign(name=name), kafka=pair[0].address, replication_factor=2):
        assert "only one copy" not in caplog.text
    async with connected(pair[0].address) as bus:
        await ensure_topics(bus, campaign(name=f"{name}b"), 1)
        assert f"{name}b.journal" in caplog.text.partition("only one copy")[2]
        with pytest.raises(BusRefusalError, match="InvalidReplicationFactor"):
            await ensure_topics(bus, campaign(name=f"{name}c"), 1, 3)


async def test_a_coordinator_that_has_moved_does_not_read_as_no_offsets(pair, name, monkeypatch):
    async def first_to_the_wrong_broker(client, node, request, **options):
        reply = await send(client, node, request, **options)
        if isinstance(request, FindCoordinatorRequest) and not misled:
            misled.append(True)
            reply.coordinator_id = 1 - reply.coordinator_id
        return reply

    send, misled, partition = AIOKafkaClient.send, [], Partition(name, 0)
    async with connected(pair[0].address) as bus:
        await bus.create_topic(name, 1, {})
        writer = await bus.writer(name, name)
        await writer.commit({}, {partition: 7})
        await writer.close()
        while not await bus.committed(name, [partition]):
            await asyncio.sleep(0.05)
    monkeypatch.setattr(AIOKafkaClient, "send", first_to_the_wrong_broker)
    async with connected(pair[0].address) as bus:
        assert await bus.committed(name, [partition]) == {partition: 7}
    assert misled


async def test_a_check_of_the_partitions_that_fails_restarts_no_shard(broker, name, monkeypatch):
    async def unanswered(bus):
        checks.append(True)
        raise BusError("no broker answers")

    checks = []
    monkeypatch.setattr("satchel.service.runtime.pool.CHECK_PARTITIONS_SECONDS", 0.05)
    async with serving(campaign(name=name), kafka=broker.address) as (service, until):
        monkeypatch.setattr(KafkaBus, "partition_counts", unanswered)
        await until(lambda: len(checks) >= 3)
        assert (service.metrics.bus_errors, list(service.metrics.shards)) == (0, [0])


async def test_the_topics_are_listed_while_one_broker_is_frozen(pair, name):
    async with connected(pair[0].address) as bus:
        await bus.create_topic(name, 1, {})
        pair[1].process.send_signal(signal.SIGSTOP)
        try:
            for _ in range(20):
                assert await bus.partition_counts()
        finally:
            pair[1].process.send_signal(signal.SIGCONT)
