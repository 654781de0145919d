"""Amendments and episodes in exports, estimates and imports."""

import asyncio
import csv
import json
import random
import re
import time

import pytest

from satchel import Agent, Campaign, replay
from satchel.bus.base import Partition
from satchel.bus.sqlite import SqliteBus
from satchel.offline.evaluation.evaluator import evaluate
from satchel.offline.logs.writer import export
from satchel.offline.warm_start import warm_start
from support.files import Reading, write
from support.processes import satchel

CAMPAIGN = {
    "name": "shop",
    "horizon": 10**5,
    "subject": "user",
    "revise_within": "1d",
    "budgets": {"usd": 1e6},
    "actions": {"a": {"max_cost": {"usd": 2}}, "b": {"max_cost": {"usd": 2}}},
    "must_act": True,
}


def history_file(path, events):
    path.write_text("".join(json.dumps(event) + "\n" for event in events))
    return path


@pytest.fixture
def amended():
    events = []
    agent = Agent(Campaign.model_validate(CAMPAIGN), on_history=events.extend)
    agent.decide([{"id": n, "features": {"user": f"00{n}", "group": "x"}} for n in range(6)], now=100)
    agent.observe([{"id": n, "reward": 1, "cost": {"usd": 1}, "final": True} for n in range(4)], now=101)
    agent.observe([{"id": 4, "cost": {"usd": 0.5}, "cancelled": True}, {"id": 5, "cancelled": True}], now=101)
    late = [{"id": 0, "cost": {"usd": 0.75}}, {"id": 1, "reward": 0.25, "cost": {"usd": 0.5}, "replaces": True}]
    agent.observe(late, now=200)
    return events, agent.status()


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet"])
def test_an_export_adds_up_to_the_ledger_and_reads_back_as_amended(amended, form, tmp_path):
    events, status = amended
    out = tmp_path / f"out.{form}"
    assert export(Reading(history_file(tmp_path / "h", events)).log(), out, form) == 5
    rows = list(Reading(out).log().rounds(for_sums=True))
    assert sum(row.cost["usd"] for row in rows) == status.spent["usd"] == 4.75
    assert sum(row.reward for row in rows) == status.reward == 3.25
    assert [row.closed_by for row in rows] == ["final"] * 4 + ["cancelled"] + ["amendment"] * 2
    assert [row.details["subject"] for row in rows] == ["000", "001", "002", "003", "004", "000", "001"]
    result = evaluate(Reading(out).log(), "uniform")
    assert (result["rounds"], result["logged"], result["resources"]["usd"]["logged"]) == (4, 3.25 / 4, 4.25 / 4)
    assert out.stat().st_mode & 0o777 == 0o600


def test_dsjson_has_each_round_once_as_amended(amended, tmp_path):
    export(Reading(history_file(tmp_path / "h", amended[0])).log(), tmp_path / "out", "dsjson")
    assert [(row.reward, row.cost["usd"]) for row in Reading(tmp_path / "out").rounds()][:2] == [(1, 1.75), (0.25, 0.5)]


def test_since_gives_each_row_of_a_history_once(amended, tmp_path):
    def exported(*flags):
        process = satchel("export", campaign, out := tmp_path / f"{time.time()}.csv", *bus, *flags)
        with out.open() as file:
            table = csv.DictReader(file)
            usual = "id action propensity reward time reason policy group subject closed_by cost.usd"
            assert table.fieldnames[:11] == usual.split()
            return [row["id"] for row in table], re.search(r"--since (\S+)", process.stdout)[1]

    async def append(events):
        opened = await SqliteBus.connect(bus[1])
        await opened.send(Partition("shop.history", 0), [(None, json.dumps(event).encode()) for event in events])
        await opened.close()

    (campaign := tmp_path / "shop.toml").write_text(
        'name = "shop"\nhorizon = 9\nbudgets.usd = 9\n[actions.a]\ncost.usd = 1'
    )
    bus, events = ("--bus", tmp_path / "bus.db"), amended[0]
    satchel("send", campaign, "contexts", *bus)
    asyncio.run(append(events[:3]))
    ids, mark = exported()
    between = time.time()
    assert ids == ["0", "1", "2"]
    assert exported("--since", mark) == ([], mark)
    asyncio.run(append(events[3:]))
    assert exported("--since", mark) == exported("--since", between) == (["3", "4", "0", "1"], "@8")
    assert "not one of this history" in satchel("export", campaign, tmp_path / "x.csv", *bus, "--since", "@9").stderr
    satchel("export", history_file(tmp_path / "h", events), tmp_path / "late.jsonl", "--since", 150)
    assert [json.loads(line)["amended_at"] for line in (tmp_path / "late.jsonl").read_text().splitlines()] == [200, 200]


def test_an_episode_is_one_draw_in_an_estimate_and_in_an_import(tmp_path):
    """Its first turn earns the same under both actions. Only the two later ones show that b is better."""
    campaign, events, draw = Campaign.model_validate(CAMPAIGN | {"episode": "user"}), [], random.Random(1)
    agent = Agent(campaign, on_history=events.extend)
    for turn in range(3):  # no episode has ended, so all are drawn evenly
        decisions = agent.decide([{"id": f"{n}/{turn}", "features": {"user": n}} for n in range(500)], now=turn)
        chances = {each.id: 0.5 if not turn else 0.8 if each.action == "b" else 0.2 for each in decisions}
        agent.observe([{"id": key, "reward": draw.random() < own, "final": True} for key, own in chances.items()], turn)
    agent.observe([], now=9999)
    export(Reading(history_file(tmp_path / "h", events)).log(), path := tmp_path / "log.csv", "csv")
    for policy, truth in (("a", 0.3), ("b", 0.7)):
        result = evaluate(Reading(path).log(), policy)
        assert (result["rounds"], result["later_turns"], result["warnings"]) == (1500, 1000, [])
        assert result["logged"] == pytest.approx(agent.status().reward / 1500)
        for method in ("ips", "snips", "dr"):
            assert truth - 0.15 < result[method]["low"] < truth < result[method]["high"] < truth + 0.15
    warm, _ = warm_start(campaign, Reading(path).log(), 0)
    actions = warm.explain({"id": "new", "features": {"user": 250}})["actions"]
    assert [actions[name]["reward"] for name in "ab"] == pytest.approx([0.9, 2.1], abs=0.25)


def test_a_simulation_learns_from_episodes_as_they_end(tmp_path):
    rows = [{"chat": f"c{n // 3}", "reward_a": 0, "reward_b": 1} for n in range(900)]
    (tmp_path / "c.toml").write_text('name = "c"\nepisode = "chat"\n[actions.a]\n[actions.b]')
    result = json.loads(satchel("simulate", "c.toml", write(tmp_path / "t.csv", rows), "--json", cwd=tmp_path).stdout)
    assert result["policies"]["Satchel"]["reward"] > 750


def test_a_plain_replay_gives_an_outcome_for_a_subject_to_the_round_of_its_time():
    visits = [{"id": n, "time": 1000 + n, "features": {"user": n % 2}} for n in range(6)]
    orders = [{"subject": 1, "time": time, "reward": 1, "final": True} for time in (1000.5, 1001.5, 1005)]
    result = replay(Campaign.model_validate(CAMPAIGN), contexts=visits, outcomes=[*orders, {"subject": 1, "reward": 1}])
    assert (result.status.reward, result.status.unattributed_outcomes, result.status.expired_windows) == (2, 1, 4)
    assert result.refused == ["outcome 3: time: is missing, and a replay needs it to place an outcome that has no id"]
