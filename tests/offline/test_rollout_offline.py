"""A rollout in simulations, logs, reports and replays."""

import json
import re

import numpy as np
import pytest

import satchel as library
from satchel import Agent, Campaign
from satchel.offline.evaluation.evaluator import evaluate
from satchel.offline.logs.writer import export
from satchel.offline.tables.files import FileError
from satchel.offline.warm_start import warm_start
from support.files import FORMATS, Reading, write
from support.processes import eventually, satchel

CAMPAIGN = """
name = "shop"
horizon = 3000
subject = "user"
[budgets]
usd = 2400
[actions]
small = { cost = { usd = 0.1 } }
large = { cost = { usd = 1 } }
"""
ROLLOUT = '[rollout]\nbaseline = "large"\nshare = 0\nbaseline_spending = "uncapped"\n'


@pytest.fixture
def campaign(tmp_path):
    (path := tmp_path / "shop.toml").write_text(CAMPAIGN + ROLLOUT)
    return path


def outcomes_table(path, with_rule=False):
    """Each model is right for one kind of request. So large earns 0.5, and the rule in the table earns 1."""
    kinds = np.random.default_rng(1).integers(2, size=3000).tolist()
    rows = [
        {"user": f"u{n}", "hard": hard, "reward_small": 1 - hard, "reward_large": hard} for n, hard in enumerate(kinds)
    ]
    return write(path, [row | {"Baseline": ("Small", "large")[row["hard"]]} for row in rows] if with_rule else rows)


def test_a_simulation_takes_the_steps_and_its_report_opens_with_the_lift(campaign, tmp_path):
    table = outcomes_table(tmp_path / "t.csv")
    result = json.loads(satchel("simulate", campaign, table, "--shares", "0,10%,0.9", "--json", cwd=tmp_path).stdout)
    assert result["steps"] == [{"round": 0, "share": 0}, {"round": 1000, "share": 0.1}, {"round": 2000, "share": 0.9}]
    lift, groups = result["lift"], result["rollout"]["groups"]
    assert 0.2 < lift["reward"]["low"] < 0.5
    assert lift["usd"]["high"] < 0
    assert groups["satchel"]["rounds"] == pytest.approx(1000, abs=60)
    assert (
        result["policies"]["Satchel"]["spent"]["usd"]
        == groups["baseline"]["rounds"] + groups["satchel"]["spent"]["usd"]
    )
    page = (tmp_path / "report.html").read_text()
    assert f'</h1><p class="headline">{result["rollout"]["summary"]}</p>' in page
    assert re.findall("<h2>(.*?)</h2>", page)[:4] == ["Lift", "Lift in usd", "Share", "The groups"]
    assert f"<td>2,400</td><td>{groups['satchel']['spent']['usd']:.5g}</td>" in page


def test_a_simulation_stays_back_after_max_loss_against_the_tables_own_rule(campaign, tmp_path):
    campaign.write_text(CAMPAIGN.replace("2400", "400") + ROLLOUT + "max_loss = 0.05")
    process = satchel(
        "simulate", campaign, outcomes_table(tmp_path / "t.csv", True), "--shares", "0.5,0.9", cwd=tmp_path
    )
    assert "Satchel's share was 50% from round 1.\nThe loss passed max_loss" in process.stdout
    assert re.search(r"reward +0.\d+ +1 ", process.stdout)
    assert process.stderr == ""


def test_steps_need_a_rollout_and_shares(campaign):
    assert "each step should be a share from 0 to 1" in satchel("simulate", campaign, "t", "--shares", "0,2").stderr
    campaign.write_text(CAMPAIGN)
    assert "has no [rollout]" in satchel("simulate", campaign, "t", "--shares", "0.1").stderr


def history(path, share, rule=lambda hard: "large"):
    """small earns 0.8 on easy requests and 0.2 on hard ones, and large earns 0.6 and 1."""
    draw, events = np.random.default_rng(2), []
    for number in range(3000):
        hard, is_drawn = int(draw.integers(2)), draw.random() < share
        action = ("small", "large")[draw.integers(2)] if is_drawn else rule(hard)
        decision = {"action": action, "propensity": 0.5 if is_drawn else 1, "policy": 3, "time": 1e9}
        group = {"reason": "policy", "group": "satchel"}
        decision |= group if is_drawn else {"reason": "baseline", "group": "baseline", "suggested": "small"}
        reward = int(draw.random() < {"small": (0.8, 0.2), "large": (0.6, 1)}[action][hard])
        outcome = {"reward": reward, "cost": {}, "closed_by": "final"}
        events.append({"context": {"id": number, "features": {"hard": hard}}, "decision": decision, "outcome": outcome})
    return write(path, events)


def assert_holds(result, truth):
    assert result["warnings"] == []
    for method in ("ips", "snips", "dr"):
        assert truth - 0.2 < result[method]["low"] < truth < result[method]["high"] < truth + 0.2


@pytest.mark.parametrize("form", ["history", "jsonl", "csv", "parquet", "dsjson"])
def test_the_baseline_group_does_not_bias_an_estimate_in_any_format(form, tmp_path):
    path = history(tmp_path / "history.jsonl", 0.2, lambda hard: ("small", "large")[hard])
    if form != "history":
        export(Reading(path).log(), path := tmp_path / f"log.{form}", form)
    rounds = Reading(path).rounds()
    assert {"reason": "baseline", "policy": 3, "group": "baseline", "suggested": "small", "closed_by": "final"} in [
        each.details for each in rounds
    ]
    assert {name for each in rounds for name in each.features} == {"hard"}
    assert_holds(result := evaluate(Reading(path).log(), "large"), 0.8)
    assert result["rounds"] == 3000 - result["baseline_rounds"] == pytest.approx(600, abs=60)


def test_the_baseline_group_is_evidence_for_its_one_action_alone(tmp_path):
    mixed, shadow = history(tmp_path / "mixed.jsonl", 0.2), history(tmp_path / "shadow.jsonl", 0)
    assert_holds(evaluate(Reading(mixed).log(), "small"), 0.5)
    for path in (mixed, shadow):
        assert_holds(result := evaluate(Reading(path).log(), "large"), 0.8)
        assert result["rounds"] == 3000
    with pytest.raises(FileError, match=r"as in shadow mode.*cannot show.*--policy 'large'"):
        evaluate(Reading(shadow).log(), "uniform")


def test_in_another_log_a_group_is_a_feature(tmp_path):
    path = write(
        tmp_path / "log.csv", [{"action": "a", "propensity": 1, "reward": 1, "group": "baseline", "reason": "x"}]
    )
    [logged] = Reading(path).rounds()
    assert (logged.features, logged.details) == ({"group": "baseline", "reason": "x"}, None)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("column", [{}, {"propensity": None}])
def test_a_log_with_no_propensities_is_a_warm_start_with_a_note(form, column, tmp_path):
    rows = [
        {"hard": n % 2, "action": ("small", "large")[n // 2 % 2], "reward": int(n % 2 == n // 2 % 2)}
        for n in range(200)
    ]
    reading = Reading(write(tmp_path / f"log.{form}", [row | column for row in rows]))
    plain = Campaign.model_validate({"name": "shop", "actions": {"small": {}, "large": {}}})
    agent, rounds = warm_start(plain, reading.log(needs_propensity=False), 0)
    decisions = agent.decide([{"id": hard, "features": {"hard": hard}} for hard in range(2)])
    assert min(decisions[0].probabilities["small"], decisions[1].probabilities["large"]) > 0.8
    assert (rounds, "The log has no propensities" in reading.said, "cannot show" in reading.said) == (200, True, True)
    with pytest.raises(FileError):
        Reading(reading.source.path).rounds()


def test_the_lift_follows_quick_outcomes_under_steady_traffic(campaign):
    agent = Agent(Campaign.load(campaign))
    agent.control({"share": 0.5})
    for first in range(0, 200, 20):
        agent.decide([{"id": n, "features": {"user": n}} for n in range(first, first + 20)], now=first)
        agent.observe([{"id": n, "reward": 1, "final": True} for n in range(max(first - 20, 0), first)], now=first)
    assert sum(group.compared_rounds for group in agent.status().rollout.groups.values()) >= 140


def test_a_rollout_replays_exactly_through_its_steps_and_a_kill(campaign, start, tmp_path):
    def send(topic, events):
        assert not satchel("send", campaign, topic, *bus, stdin="\n".join(map(json.dumps, events)).encode()).returncode

    bus = "--bus", tmp_path / "bus.db"
    campaign.write_text("max_open = 250" + CAMPAIGN + ROLLOUT)  # which halts within a batch
    for step, share in enumerate((0.3, 0.8)):
        ids = range(300 * step, 300 * step + 300)
        satchel("control", campaign, "share", share, *bus)
        service = start(campaign, *bus).ready()
        send("contexts", [{"id": n, "features": {"user": n % 450}} for n in ids])
        eventually(lambda ids=ids: len(satchel("tail", campaign, *bus).stdout.splitlines()) == ids.stop)
        send("outcomes", [{"id": n, "reward": n % 3 / 2, "final": True} for n in ids])
        eventually(lambda ids=ids: len(satchel("tail", campaign, "history", *bus).stdout.splitlines()) == ids.stop)
        service.stop() if step else service.kill()
    satchel("record", campaign, tmp_path / "run.satchel", *bus)
    result = library.replay(campaign, tmp_path / "run.satchel")
    decided = [json.loads(line) for line in satchel("tail", campaign, *bus).stdout.splitlines()]
    assert [decision.to_dict() for decision in result.decisions] == decided
    assert result.status.lift == result.recorded_status.lift
    assert (result.status.share, result.status.lift["reward"].low is None) == (0.8, False)
    satchel("report", campaign, *bus, "--out", tmp_path / "report.html")
    assert f'class="headline">{result.status.rollout.summary}<' in (tmp_path / "report.html").read_text()
