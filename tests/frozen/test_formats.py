"""What an earlier release stored opens whole, and carries on."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from satchel import Agent, replay
from satchel.bus.base import BusRefusalError
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.contract.events import HistoryEvent
from satchel.core.status import status_of
from satchel.offline.recording import append, journal_items
from satchel.service.config.topics import ShardPartitions
from satchel.service.journal.recovery import recover
from satchel.service.records import parse_history
from satchel.storage.envelope import FORMAT_VERSION
from support.campaigns import campaign

VERSIONS = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def sample(version, name):
    folder = Path(__file__).with_name(f"v{version}")
    return folder / name, json.loads((folder / "expected.json").read_text())[name]


def assert_same(status, expected):
    assert expected["policy"] > 0
    assert expected["open_windows"] > 0
    for field, value in expected.items():
        assert getattr(status, field) == (pytest.approx(value) if isinstance(value, float | dict) else value), field


@VERSIONS
@pytest.mark.parametrize("kind", ["barrier", "descent", "paper", "renewing"])
def test_a_saved_agent(version, kind):
    path, expected = sample(version, f"{kind}.agent")
    agent = Agent.load(path)
    assert_same(agent.status(), expected)
    decisions = agent.decide([{"id": f"new-{n}", "features": {"x": n / 400}} for n in range(400)], now=2)
    agent.observe([{"id": d.id, "reward": 1, "final": True} for d in decisions if d.action != "none"], now=2)
    assert agent.status().policy > expected["policy"]


@VERSIONS
async def test_a_bus_with_its_journal_and_history(version, tmp_path):
    path, expected = sample(version, "bus.sqlite")
    bus, topics = (
        await SqliteBus.connect(Path(shutil.copy(path, tmp_path))),
        ShardPartitions(campaign(name="frozen"), 0),
    )
    shard = (await recover(bus, topics)).shard
    assert_same(status_of(shard), expected)
    history = [record.value for record in await read_all(bus, topics.history)]
    items = [packed async for packed in journal_items(bus, [topics.journal], False)]
    await bus.close()
    with (tmp_path / "recording").open("wb") as file:
        for packed in items:
            append(file, packed)
    assert_same(replay(shard.campaign, tmp_path / "recording").recorded_status, expected)
    assert len(history) == expected["rounds"] - expected["open_windows"]
    assert [HistoryEvent.model_validate_json(event).turn for event in history] == [
        parse_history(e).turn for e in history
    ]


async def test_a_bus_from_a_newer_release_is_refused(tmp_path):
    path = Path(shutil.copy(sample(1, "bus.sqlite")[0], tmp_path))
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(BusRefusalError, match="newer Satchel"):
        await SqliteBus.connect(path)
