"""`satchel.serve` in the caller's event loop, its settings, and the exported metrics."""

import asyncio
import re
import socket
from pathlib import Path

import pytest

import satchel
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.service.config.topics import ShardPartitions, ensure_topics
from satchel.service.telemetry.metrics import CATALOGUE
from support.campaigns import campaign


async def test_serve_runs_in_the_callers_loop_until_cancelled_and_leaves_nothing_running(tmp_path):
    bus, topics = await SqliteBus.connect(tmp_path / "bus.db"), ShardPartitions(campaign(), 0)
    await ensure_topics(bus, campaign(), 1)
    serving = asyncio.create_task(satchel.serve(campaign(), bus=tmp_path / "bus.db", metrics="off"))
    await bus.send(topics.contexts, [(None, b'{"id": "r1"}')])
    while not await read_all(bus, topics.decisions):
        assert not serving.done()
        await asyncio.sleep(0.02)
    serving.cancel()
    with pytest.raises(asyncio.CancelledError):
        await serving
    assert asyncio.all_tasks() == {asyncio.current_task()}
    assert b"checkpoint" in (await read_all(bus, topics.journal))[-1].key
    await bus.close()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "name one bus"),
        ({"kafka": "127.0.0.1:1", "bus": "x.db"}, "name one bus"),
        ({"kafka": "localhost"}, "kafka: 'localhost' should be HOST:PORT"),
        ({"bus": "x.db", "partitions": 0}, "partitions: should be greater"),
    ],
)
async def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        await satchel.serve(campaign(), **settings)


async def test_a_metrics_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(ValueError, match=f"cannot listen on {address}"):
            await satchel.serve(campaign(), bus=tmp_path / "bus.db", metrics=address)


def test_every_series_is_exported_from_the_start_and_names_stay_text(start, tmp_path):
    odd = 'say "hi"\\\n{x}'
    path = tmp_path / "campaign.toml"
    path.write_text(
        'name = "m"\nperiod = "1d"\nvalues = {v = [0, 1]}\nconstraints = [{of = "v", at_most = 1}]\n'
        'limits.all = {resource = "usd", amount = 1}\n'
        'rollout = {baseline = "none", share = 0.5, baseline_spending = "uncapped"}\n'
        '[budgets]\nusd = 1\n[actions."say \\"hi\\"\\\\\\n{x}"]\n'
    )
    samples = start(path, "--bus", tmp_path / "bus.db", "--http", "127.0.0.1:0").ready().samples()
    learned = {"satchel_regret_low", "satchel_regret_high"}  # these bounds exist only after the first solves
    learned |= {"satchel_lift", "satchel_lift_low", "satchel_lift_high", "satchel_baseline_mean"}  # or compared rounds
    ours = [sample for sample in samples if sample.name.startswith("satchel_")]
    assert {re.sub("_(bucket|count|sum)$", "", sample.name) for sample in ours} == {s.name for s in CATALOGUE} - learned
    assert {sample.labels["campaign"] for sample in ours} == {"m"}
    assert {sample.labels["action"] for sample in ours if "action" in sample.labels} == {odd, "none"}


def test_the_docs_list_every_series_with_its_type_and_label():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "metrics.md").read_text()
    documented = set(re.findall(r"^\| `(satchel_\w+)` \| (\w+) \| `?(\w*)`? ?\|", page, re.MULTILINE))
    assert documented == {(series.name, series.kind, series.label or "") for series in CATALOGUE}
