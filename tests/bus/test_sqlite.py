"""How the embedded bus uses SQLite."""

import asyncio
import sqlite3
from contextlib import closing

from satchel.bus.base import Partition
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus


async def test_no_one_can_write_during_a_checkpoint_and_the_log_stays_small(tmp_path, monkeypatch):
    """SQLite's WAL-reset bug needs a commit during another's checkpoint."""

    def try_to_write(statement):
        if "wal_checkpoint" in statement:
            with closing(connect(path, timeout=0)) as rival:
                try:
                    rival.execute("BEGIN IMMEDIATE")
                    attempts.append("wrote")
                except sqlite3.OperationalError:
                    attempts.append("locked out")

    def traced(*arguments, **options):
        (db := connect(*arguments, **options)).set_trace_callback(try_to_write)
        return db

    path, connect, attempts, partition = tmp_path / "bus.db", sqlite3.connect, [], Partition("t", 0)
    monkeypatch.setattr(sqlite3, "connect", traced)
    buses = [await SqliteBus.connect(path) for _ in range(2)]
    await buses[0].create_topic("t", 1, {})
    for number in range(40):
        await buses[number % 2].send(partition, [(None, bytes(500_000))])
        assert (tmp_path / "bus.db-wal").stat().st_size < 6 << 20
    assert len(await read_all(buses[0], partition)) == 40
    assert set(attempts) == {"locked out"}
    for bus in buses:
        assert await bus.transact(lambda db: db.execute("PRAGMA wal_autocheckpoint").fetchone()) == (0,)
        await bus.close()


async def test_a_waiting_reader_asks_the_thread_only_when_its_partitions_have_grown(tmp_path):
    ours, theirs = [await SqliteBus.connect(tmp_path / "bus.db") for _ in range(2)]
    await ours.create_topic("t", 2, {})
    reader, fetches = await ours.reader({Partition("t", 1): 0}), []
    fetch, reader._fetch = reader._fetch, lambda *arguments: fetches.append(1) or fetch(*arguments)
    polling = asyncio.create_task(reader.poll(60, 10))
    for _ in range(5):
        await asyncio.sleep(0.02)
        await theirs.send(Partition("t", 0), [(None, b"other")])
    await theirs.send(Partition("t", 1), [(None, b"own")])
    assert [record.value for record in (await polling)[Partition("t", 1)]] == [b"own"]
    assert len(fetches) <= 3
    for bus in (ours, theirs):
        await bus.close()


async def test_a_bus_file_is_closed_to_other_users_unless_they_were_let_write(tmp_path):
    async def modes():
        bus = await SqliteBus.connect(tmp_path / "bus.db")
        await bus.create_topic("t", 1, {})
        found = {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()}
        await bus.close()
        return found

    assert await modes() == {0o600}
    for given, kept in ((0o644, 0o640), (0o660, 0o660), (0o666, 0o666)):
        (tmp_path / "bus.db").chmod(given)
        assert await modes() == {kept}


async def test_what_is_trimmed_or_rewritten_leaves_no_trace_on_the_disk(tmp_path):
    bus, (one, two) = await SqliteBus.connect(tmp_path / "bus.db"), (Partition("t", 0), Partition("t", 1))
    await bus.create_topic("t", 2, {})
    for number in range(60):
        await bus.send(one, [(None, b"secret" * (1 + number * size % 900)) for size in range(10)])
        await bus.send(two, [(b"secret", b"x" * 30 * size) for size in range(10)])
    await bus.trim(one, await bus.offset_since(one, 4e9, 600))
    await bus.rewrite(two, dict.fromkeys(range(600), (None, b"y" * 300)))
    await bus.wipe(thoroughly=True)
    assert not any(b"secret" in path.read_bytes() for path in tmp_path.iterdir())
    assert [record.value for record in await read_all(bus, two)] == [b"y" * 300] * 600
    assert await bus.offset_since(two, 1e9, 600) == 0
    await bus.close()
