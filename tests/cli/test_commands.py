import json
import os
import re
import subprocess
import sys

import pytest

from satchel.demo.routing import Routing
from support.processes import eventually, satchel


@pytest.fixture
def campaign(tmp_path):
    assert satchel("init", tmp_path / "my shop.toml").returncode == 0
    return tmp_path / "my shop.toml"


def test_init_writes_a_valid_campaign_and_never_overwrites(campaign):
    assert "my-shop: 100,000 rounds" in satchel("check", campaign).stdout
    again = satchel("init", campaign)
    assert (again.returncode, "exists already" in again.stderr) == (1, True)


def test_check_names_the_line_of_each_bad_event(campaign, tmp_path):
    (tmp_path / "o.jsonl").write_text('{"id": 1, "reward": 1}\r\n\r\n{"id": 2, "reward": 7}', encoding="utf-16")
    process = satchel("check", campaign, "--outcomes", tmp_path / "o.jsonl")
    assert process.returncode == 1
    assert "1 of 2 outcomes are valid" in process.stdout
    assert "o.jsonl, line 3: reward: 7.0 is outside" in process.stderr


@pytest.mark.parametrize(
    ("content", "code", "message"),
    [
        ('[\n {"id": 1}\n]', 1, "write one event a line"),
        ("\n", 1, "holds no contexts"),
        ('{"id": 1, "tokens": 5}', 0, "line 1: warning: the field 'tokens' is ignored"),
    ],
)
def test_check_names_what_is_amiss_with_a_sample(campaign, tmp_path, content, code, message):
    (tmp_path / "c.jsonl").write_text(content)
    process = satchel("check", campaign, "--contexts", tmp_path / "c.jsonl")
    assert (process.returncode, message in process.stderr) == (code, True)


def test_a_bad_campaign_stops_the_start(campaign, tmp_path):
    campaign.write_text(campaign.read_text().replace("window", "windw"))
    process = satchel("run", campaign, "--bus", tmp_path / "bus.db")
    assert (process.returncode, process.stderr) == (
        1,
        f"satchel: {campaign}: unknown key 'windw'; did you mean 'window'?\n",
    )


@pytest.mark.parametrize("kind", ["bus", "kafka"])
def test_send_run_tail_and_status(kind, request, start, name, tmp_path):
    campaign = tmp_path / f"{name}.toml"
    satchel("init", campaign)
    where = request.getfixturevalue("broker").address if kind == "kafka" else tmp_path / "bus.db"
    flags = (f"--{kind}", where)
    sent = satchel("send", campaign, "contexts", *flags, stdin=b'{"id": "a"}\noops\n{"id": "b"}\n{"id": "c"}\n')
    assert "line 2: the event is not JSON" in sent.stderr
    service = start(campaign, *flags).ready()
    satchel("send", campaign, "outcomes", *flags, stdin=b'{"id": "a", "cost": {"usd": 0.0125}, "final": true}')
    eventually(lambda: service.metric("satchel_outcomes_total") == 1)

    def tail(*arguments):
        return [json.loads(line) for line in satchel("tail", campaign, *arguments, *flags).stdout.splitlines()]

    assert [decision["id"] for decision in tail("decisions")] == ["a", "b", "c"]
    assert [decision["id"] for decision in tail("decisions", "-n", 2)] == ["b", "c"]
    assert [dead_letter["value"] for dead_letter in tail("dead-letters")] == ["oops"]
    shown = satchel("status", campaign, env=os.environ | {f"SATCHEL_{kind.upper()}": str(where)}).stdout
    assert "3 of 100,000 rounds" in shown
    assert re.search(r"usd +500 +0.0125 ", shown)

    assert "did you mean 'usd'" in satchel("control", campaign, "budget", "USD=1", *flags).stderr
    assert satchel("control", campaign, "budget", "usd=750", *flags).stdout == "Applied.\n"
    assert satchel("control", campaign, "pause", *flags).stdout == "Applied.\n"
    eventually(lambda: service.metric("satchel_paused") == 1)
    assert service.metric("satchel_budget_limit", resource="usd") == 750
    closed = [event["id"] for event in tail("history")]
    assert "a" in closed
    assert f"Wrote {len(closed)} round" in satchel("export", campaign, tmp_path / "log.csv", *flags).stdout


def test_a_mistyped_bus_is_named_and_not_created(campaign, tmp_path):
    process = satchel("status", campaign, "--bus", tmp_path / "typo.db")
    assert (process.returncode, "no such bus file" in process.stderr, (tmp_path / "typo.db").exists()) == (
        1,
        True,
        False,
    )
    assert "not a database" in satchel("send", campaign, "contexts", "--bus", campaign).stderr


def test_help_loads_nothing_heavy():
    probe = "import sys, satchel.cli.main; print(*{'numpy', 'aiokafka', 'pydantic'} & set(sys.modules), end='')"
    assert subprocess.check_output([sys.executable, "-c", probe]) == b""


@pytest.mark.timeout(600)  # it waits for a learner that gives way to the other tests' processes
def test_the_demo_comes_near_the_optimum_within_its_budgets(tmp_path):
    process = satchel("demo", cwd=tmp_path)
    assert (process.returncode, process.stderr, "\x1b" in process.stdout) == (0, "", False)
    rows = {
        name: [float(cell.strip("%").replace(",", "")) for cell in cells.split()]
        for name, cells in re.findall(r"(Satchel|optimum|best blind mix) +([\d,]+ +[\d.]+%.*)", process.stdout)
    }
    reward, _, *spent, unserved = rows["Satchel"]
    parts = [float(cell.replace(",", "")) for cell in re.findall(r"of ([\d.,]+)", process.stdout)]
    assert reward >= 0.9 * rows["optimum"][0]
    assert all(amount <= part + 0.01 for amount, part in zip(spent, parts, strict=True))  # as printed
    assert unserved == 0
    assert rows["best blind mix"][0] < 0.8 * rows["optimum"][0]
    assert re.search(r"share 10%.*share 90%", process.stdout, re.S)
    [sentence] = re.findall(r"Satchel earns \d+% more a round .* less usd.*", process.stdout)
    assert sentence in (tmp_path / "satchel-demo.html").read_text()
    assert [path.name for path in tmp_path.iterdir()] == ["satchel-demo.html"]


def test_the_demos_contexts_hold_only_a_prompt_and_prices_that_follow_its_length():
    contexts = list(map(Routing(500, seed=1).context, range(500)))
    assert all(context["features"].keys() == {"prompt"} for context in contexts)
    prompts = [context["features"]["prompt"] for context in contexts]
    assert len(set(prompts)) == 500
    assert max(map(len, prompts)) > 5 * min(map(len, prompts))
    prices = [context["actions"][-1]["max_cost"]["usd"] for context in contexts]
    assert prices == pytest.approx([50e-6 * len(prompt) for prompt in prompts])


def test_the_demo_runs_on_kafka(broker, tmp_path):
    process = satchel("demo", "--kafka", broker.address, "--rounds", 400, cwd=tmp_path)
    assert (process.returncode, "round    400" in process.stdout) == (0, True)


def test_the_fairness_demo_keeps_the_groups_close(tmp_path):
    process = satchel("demo", "fairness", "--rounds", 4000, cwd=tmp_path)
    assert (process.returncode, process.stderr) == (0, "")
    rows = {
        row[0]: [float(cell.replace(",", "")) for cell in row[1].split()]
        for row in re.findall(r"(Satchel|unfair optimum) +[\d,]+ +[\d.]+%(.*)", process.stdout)
    }
    vouchers, rides, *gaps = rows["Satchel"]
    assert (vouchers <= 800, rides <= 200) == (True, True)
    assert max(map(abs, gaps)) < 0.035 * 4000 < min(rows["unfair optimum"][2:])


def test_check_gives_the_papers_numbers_and_names_the_solver_that_works(campaign):
    campaign.write_text(campaign.read_text() + '[learner]\nsolver = "paper"\n')
    process = satchel("check", campaign)
    assert process.returncode == 1
    assert re.search(r'T₀ = 19,474 rounds.*B′ = -13,\d+.*solver = "descent"', process.stderr)


def test_check_leads_a_promotion_to_a_free_action_and_expected_holds(tmp_path):
    path, head = tmp_path / "promo.toml", 'name = "promo"\nperiod = "1w"\nwindow = "3d"\n'
    tables = "[budgets]\neur = 500\n[actions.off5]\nmax_cost = { eur = 5 }\n"
    path.write_text(head + tables)
    advice = satchel("check", path).stdout
    assert all(words in advice for words in ("[actions.no_offer]", "must_act = true", 'reserve = "expected"'))
    path.write_text(f'{head}must_act = true\nreserve = "expected"\n{tables}[actions.no_offer]\n')
    followed = satchel("check", path)
    assert (followed.returncode, "note:" in followed.stdout) == (0, False)
