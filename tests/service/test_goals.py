"""Goals and the paper's solvers in the service, as a process on the embedded bus."""

import json
import shutil
from pathlib import Path

import pytest

from support.processes import eventually, satchel

CAMPAIGN = """
name = "fair"
horizon = 6000
[budgets]
usd = 3000
[actions]
north = {{ cost = {{ usd = 1 }} }}
south = {{ cost = {{ usd = 1 }} }}
[values]
north = [0, 1]
south = [0, 1]
[objective]
kind = "custom"
of = ["north", "south"]
function = "plugins:roots"
[[constraints]]
name = "reach"
of = ["north", "south"]
at_least = 0.9
[learner]
{learner}
"""


@pytest.mark.parametrize(
    "learner",
    [
        'solver = "barrier"',
        'solver = "descent"\noracle = "plugins:Thresholds"',
        'solver = "paper"\noracle = "plugins:Thresholds"\nlog_policies = 3.6',
    ],
    ids=["barrier", "descent", "paper"],
)
def test_goals_and_a_users_code_run_in_the_service_and_survive_a_restart(learner, start, tmp_path):
    shutil.copy(Path(__file__).parents[1] / "support" / "plugins.py", tmp_path)
    campaign, bus = tmp_path / "fair.toml", ("--bus", tmp_path / "bus.db")
    campaign.write_text(CAMPAIGN.format(learner=learner))

    def traffic(first, count):
        version = service.metric("satchel_policy_version")
        lines = [
            json.dumps({"id": number, "features": {"x": number % 10 / 10}}) for number in range(first, first + count)
        ]
        satchel("send", campaign, "contexts", *bus, stdin="\n".join(lines).encode())
        eventually(lambda: service.metric("satchel_decisions_total") == first + count)
        decisions = map(json.loads, satchel("tail", campaign, *bus, "-n", count).stdout.splitlines())
        lines = [
            json.dumps({"id": d["id"], "values": {d["action"]: 1}, "final": True})
            for d in decisions
            if d["action"] != "none"
        ]
        satchel("send", campaign, "outcomes", *bus, stdin="\n".join(lines).encode())
        eventually(
            lambda: service.metric("satchel_open_windows") == 0 and service.metric("satchel_policy_version") > version
        )

    def figures():
        names = [
            "objective_value",
            "constraint_slack",
            "constraints_infeasible",
            "policy_support_size",
            "oracle_calls_total",
            "value_earned",
        ]
        return {name: service.metric(f"satchel_{name}") for name in names}

    service = start(campaign, *bus).ready()
    traffic(0, 700)
    traffic(700, 900)
    before = figures()
    assert before["constraints_infeasible"] == 1
    assert len(service.logs("cannot all be met")) == 1
    assert before["constraint_slack"] == pytest.approx(before["value_earned"] / 1600 - 0.9)
    assert (before["oracle_calls_total"] > 0) == (before["policy_support_size"] > 0) == ("barrier" not in learner)

    service.kill()
    stored = json.loads(satchel("status", campaign, *bus, "--json").stdout)  # a last solve may have just landed
    service = start(campaign, *bus).ready()
    assert figures() == before | {"oracle_calls_total": stored["oracle_calls"]}
    traffic(1600, 1500)
    assert (figures()["oracle_calls_total"] > before["oracle_calls_total"]) == ("barrier" not in learner)
    assert service.metric("satchel_solve_failures_total") == 0
    assert "constraint reach: slack" in satchel("status", campaign, *bus).stdout
