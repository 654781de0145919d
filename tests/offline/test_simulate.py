import json

import numpy as np
import pytest

from satchel import Campaign
from support.processes import satchel


@pytest.fixture
def table(tmp_path):
    """The large model is worth its cost only on hard prompts."""
    draw = np.random.default_rng(1)
    rows = [
        f"{hard};{int(not hard)};1;0,01;{draw.uniform(0.5, 1):.2f}".replace(".", ",")
        for hard in draw.integers(2, size=1500)
    ]
    header = "Export of March\n\nHard;Reward small;Reward Large 1.5;cost_small_usd;cost_large 1.5_usd"
    (path := tmp_path / "requests.csv").write_text("\r\n".join([header, *rows]), encoding="utf-16")
    return path


def test_a_table_becomes_a_report_in_two_commands(table, tmp_path):
    assert satchel("init", "try.toml", "--from", table, cwd=tmp_path).returncode == 0
    actions = Campaign.load(tmp_path / "try.toml").actions
    assert (actions["small"].cost, actions["Large 1.5"].max_cost) == ({"usd": 0.01}, {"usd": 1})
    result = json.loads(satchel("simulate", "try.toml", table, "--sweep", "2", "--json", cwd=tmp_path).stdout)
    for run in (result, *result["sweep"]):
        rewards = {name: policy["reward"] for name, policy in run["policies"].items()}
        assert rewards["Satchel"] > 1.05 * rewards["best blind mix"] > rewards["always small"] > 700
        assert all(policy["spent"]["usd"] <= run["budgets"]["usd"] * (1 + 1e-9) for policy in run["policies"].values())
    assert "Reward against spend" in (tmp_path / "report.html").read_text()


def test_a_label_column_and_a_delay(tmp_path):
    (tmp_path / "t.csv").write_text("x,Kind\n" + "".join(f"{n % 3},{['Aa', 'b', 'c'][n % 3]}\n" for n in range(600)))
    assert "--label" in satchel("init", "try.toml", "--from", "t.csv", cwd=tmp_path).stderr
    satchel("init", "try.toml", "--from", "t.csv", "--label", "kind", cwd=tmp_path)
    flags = ("simulate", "try.toml", "t.csv", "--label", "kind", "--json", "--delay")
    prompt, late = (json.loads(satchel(*flags, delay, cwd=tmp_path).stdout)["policies"] for delay in (0, 600))
    assert prompt["Satchel"]["reward"] > 500
    assert late["Satchel"]["reward"] < 250
    assert late["always Aa"]["reward"] == 200


def test_a_bad_row_or_a_missing_column_is_named(table, tmp_path):
    satchel("init", "try.toml", "--from", table, cwd=tmp_path)
    table.write_text(table.read_text("utf-16") + "\n1;7;1;0,01;1", encoding="utf-16")
    assert "line 1504: Reward small: 7 is outside" in satchel("simulate", "try.toml", table, cwd=tmp_path).stderr
    table.write_text(table.read_text("utf-16").replace("Reward small", "other"))
    assert "has no column reward_small" in satchel("simulate", "try.toml", table, cwd=tmp_path).stderr


def test_a_row_of_totals_is_not_taken_for_a_round(tmp_path):
    (tmp_path / "t.csv").write_text("x,reward_a,reward_b\n" + "1,0.5,1\n" * 9 + "Total,4.5,9\n")
    assert "t.csv, line 11: holds the sums" in satchel("init", "try.toml", "--from", "t.csv", cwd=tmp_path).stderr


def test_a_cost_of_no_named_resource_does_not_replace_a_fixed_cost(tmp_path):
    satchel("init", "routing.toml", cwd=tmp_path)
    (tmp_path / "t.csv").write_text("reward_small,reward_large,cost_small,cost_large\n" + "1,1,0.001,0.01\n" * 100)
    process = satchel("simulate", "routing.toml", "t.csv", "--json", cwd=tmp_path)
    assert "Left out the columns cost_small:" in process.stderr
    always = json.loads(process.stdout)["policies"]["always small"]
    assert always["spent"]["gpu_seconds"] == pytest.approx(0.2 * always["reward"])
