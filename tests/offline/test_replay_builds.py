"""Replaying what another build recorded."""

import json
import shutil
import struct
from pathlib import Path

import pytest
from typer.testing import CliRunner

from satchel import Campaign, replay
from satchel.bus.sqlite import SqliteBus
from satchel.cli.main import app
from satchel.core.batch import Batch
from satchel.offline.recording import append, journal_items, unpacked
from satchel.service.config.topics import ShardPartitions
from satchel.storage import build
from satchel.storage.packing import pack
from support.campaigns import campaign
from support.cluster import running

FROZEN = Path(__file__).parents[1] / "frozen"


async def journal(bus, name, shards):
    partitions = [ShardPartitions(campaign(name=name), number).journal for number in range(shards)]
    return [packed async for packed in journal_items(bus, partitions, False)]


def written(path, items):
    with path.open("wb") as file:
        for packed in items:
            append(file, packed)
    return path


@pytest.mark.parametrize(("folder", "name", "shards"), [("v1", "frozen", 1), ("v1-shards", "sim", 2)])
async def test_a_recording_of_version_1_replays_whole_as_another_builds(folder, name, shards, tmp_path):
    bus = await SqliteBus.connect(Path(shutil.copy(FROZEN / folder / "bus.sqlite", tmp_path)))
    items = await journal(bus, name, shards)
    await bus.close()
    if shards == 1:
        expected = json.loads((FROZEN / folder / "expected.json").read_text())["bus.sqlite"]
    else:
        expected = json.loads((FROZEN / folder / "run.json").read_text())["status"]
    read = list(unpacked(items, folder))
    batches = [item for item in read if isinstance(item, Batch)]
    last_form = [read[0].shard.campaign, *(batch.campaign for batch in batches if batch.campaign)][-1]
    result = replay(Campaign.model_validate_json(last_form), written(tmp_path / "recording", items))
    assert result.by_another_build
    assert [each.id for each in result.decisions] == [each.id for batch in batches for each in batch.decisions] != []
    for field in ("rounds", "decisions", "total_spent", "reward", "open_windows"):
        assert getattr(result.recorded_status, field) == pytest.approx(expected[field]), field


@pytest.mark.parametrize(
    ("error", "recorded_by", "differs"), [(1e-8, "other", False), (1e-4, "other", True), (1e-4, None, True)]
)
async def test_rounding_is_no_difference_and_another_build_is_named(error, recorded_by, differs, tmp_path):
    (path := tmp_path / "test.toml").write_text('name = "test"\n[actions.a]\n[actions.b]\n')
    async with running(tmp_path / "bus.db", Campaign.load(path), 1) as cluster:
        await cluster.ask(0, 5)
        await cluster.tick(2)
        items = list(unpacked(await journal(cluster.bus, "test", 1), path))
    [batch] = [item for item in items if isinstance(item, Batch) and item.decisions]
    first, batch.build = batch.decisions[0], recorded_by or batch.build
    first.propensity += error
    first.probabilities = struct.pack("<3d", *(each + error for each in struct.unpack("<3d", first.probabilities)))
    recording = written(tmp_path / "recording", map(pack, items))
    result = replay(path, recording)
    assert (result.first_difference is not None, result.by_another_build) == (differs, bool(recorded_by))
    command = CliRunner().invoke(app, ["replay", str(path), str(recording)])
    assert (command.exit_code, "Another build" in command.stdout) == (differs, differs and bool(recorded_by))


def test_the_build_changes_with_the_deciding_code_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "__file__", str(tmp_path / "storage/build.py"))
    builds = []
    for changed in ("core/shard.py", "cli/main.py", "learning/models/head.py"):
        (tmp_path / changed).parent.mkdir(parents=True)
        (tmp_path / changed).write_text("x = 1")
        builds.append(build.this_build.__wrapped__())
    assert builds[0] == builds[1] != builds[2]
