import json
import re

from benchmarks.logs import HEADER, first_regrets, fixed_log
from satchel import Agent
from support.processes import eventually, satchel

CAMPAIGN = """
name = "warm"
horizon = 10_000
[budgets]
usd = 1e6
[actions]
a = { cost = { usd = 1 } }
b = { cost = { usd = 1 } }
c = { cost = { usd = 1 } }
"""


def test_a_warm_start_halves_the_early_regret(tmp_path):
    cold, warm = first_regrets(1, tmp_path)
    assert warm < cold / 2


def test_an_import_charges_nothing_and_the_service_keeps_it_through_a_restart(start, tmp_path):
    def send_contexts(first, count):
        """These contexts have a high x, for which a is the best action."""
        lines = (json.dumps({"id": n, "features": {"x": 2, "y": 0}}) for n in range(first, first + count))
        satchel("send", campaign, "contexts", *flags, stdin="\n".join(lines).encode())
        eventually(lambda: service.metric("satchel_decisions_total") == first + count)

    campaign, log, warm = (tmp_path / name for name in ("warm.toml", "log.csv", "start"))
    flags = ("--bus", tmp_path / "bus.db")
    campaign.write_text(CAMPAIGN)
    log.write_text(HEADER + "".join(fixed_log(1, 1500, 0)) + "0,0,d,0.5,1\n")
    assert "line 1502: unknown action 'd'" in satchel("import", campaign, log, "--out", warm).stderr
    assert "Learned from 1,500 rounds" in satchel("import", campaign, log, "--out", warm, "--skip-bad").stdout
    status = Agent.load(warm).status()
    assert (status.rounds, status.spent, status.reward) == (0, {"usd": 0}, 0)

    service = start(campaign, *flags, "--warm-start", warm).ready()
    send_contexts(0, 200)
    assert service.metric("satchel_decisions_total", action="a") > 190
    assert service.metric("satchel_budget_spent") <= 200
    service.stop()
    warm.unlink()
    service = start(campaign, *flags, "--warm-start", warm).ready()
    lines = (json.dumps({"id": n, "reward": int(n % 9 > 0), "final": True}) for n in range(200))
    satchel("send", campaign, "outcomes", *flags, stdin="\n".join(lines).encode())
    assert eventually(lambda: service.logs("solved"))[0]["rounds"] == 1700

    campaign.write_text(CAMPAIGN.replace("b = ", "#").replace("c = ", "#").replace("a = ", "z = "))
    messages = satchel("import", campaign, campaign, *flags, "--out", warm).stderr
    assert re.search(r"warm.history, line \d+: the action '.' is not this campaign's\nLeft out \d+ rounds", messages)
