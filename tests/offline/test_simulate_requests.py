"""`init --from` and `simulate` on prompts, embeddings, few ratings, must_act and changing candidates."""

import csv
import json
import re

import numpy as np
import pyarrow.parquet
import pytest

from satchel import Campaign
from satchel.offline.logs.faults import RowFaults
from satchel.offline.simulation.campaign_draft import draft
from satchel.offline.simulation.forms import open_table
from satchel.offline.simulation.simulator import simulate
from satchel.offline.tables.files import FileError, InputFile
from support.processes import satchel

FILLER = ["please", "today", "quickly", "again", "kindly", "now", "here", "thanks", "friend", "soon"]


def write(path, rows):
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)
    elif path.suffix == ".jsonl":
        path.write_text("\n".join(map(json.dumps, rows)))
    else:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)
    return path


def opened(path, **fields):
    """The table, under its drafted campaign with these fields changed."""
    (toml := path.with_name("drafted.toml")).write_text(draft(source := InputFile(path), "t", None))
    campaign = Campaign.model_validate(dict(Campaign.load(toml)) | fields)
    return open_table(source, campaign, None, (), RowFaults(source, False, print))


def results(path, **fields):
    return simulate(opened(path, **fields), [1], 20, 0)[0].results


def telling(feature, count=800):
    """Only the feature tells which of two actions earns."""
    draw = np.random.default_rng(0)
    direction = draw.normal(size=200)
    values = {
        "prompt": lambda side: " ".join([*draw.choice(FILLER, 5), ["write a poem", "prove this lemma"][side]]),
        "embedding": lambda side: (draw.normal(size=200) + (side - 0.5) * direction).round(3).tolist(),
        "user": lambda side: f"u{2 * draw.integers(75) + side}",
    }
    sides = draw.integers(2, size=count).tolist()
    return [{feature: values[feature](side), "reward_a": 1 - side, "reward_b": side} for side in sides]


@pytest.mark.parametrize(
    ("feature", "form"),
    [("prompt", "csv"), ("user", "csv"), ("embedding", "csv"), ("embedding", "parquet"), ("embedding", "jsonl")],
)
def test_a_column_of_prompts_users_or_embeddings_is_learned(feature, form, tmp_path):
    found = results(write(tmp_path / f"t.{form}", telling(feature, 1600 if feature == "user" else 600)))
    assert found["Satchel"]["reward"] > 1.3 * found["best blind mix"]["reward"]


def test_a_prompt_may_have_many_lines_but_not_be_larger_than_an_event(tmp_path):
    rows = telling("prompt", 30)
    for row in rows[::2]:
        row["prompt"] = 'print("a, b; c")\n' * 300 + "end"
    table = opened(write(tmp_path / "t.csv", rows))
    assert [row.features["prompt"] for row in table.rows()] == [row["prompt"] for row in rows]
    rows[0]["prompt"] = "long " * 200_000
    with pytest.raises(FileError, match="1 of 30 rows is bad"):
        results(write(tmp_path / "t.csv", rows))


def test_an_empty_reward_is_unrated_and_no_failure(tmp_path):
    """Taken as failures, the gaps would make the worse action look better."""
    draw = np.random.default_rng(1)
    rows = [{"reward_good": 0.9 if draw.random() < 0.2 else None, "reward_poor": 0.4} for _ in range(1000)]
    found = results(path := write(tmp_path / "t.csv", rows))
    assert found["Satchel"]["reward"] / found["Satchel"]["rated"] > 0.6
    assert found["Satchel"]["rated"] < 400 < 950 < found["Satchel"]["served"]
    assert found["always good"]["rated"] == sum(row["reward_good"] is not None for row in rows)
    with pytest.raises(FileError, match="are bad"):
        results(path, default_reward=0)


@pytest.mark.parametrize(("budget", "served"), [(1000, 400), (300, 300)])
def test_under_must_act_every_baseline_serves_as_many_rounds_as_the_budget_allows(budget, served, tmp_path):
    rows = [{"reward_small": 0.05, "reward_large": 1, "cost_small": 1, "cost_large": 7}] * 400
    found = results(write(tmp_path / "t.csv", rows), must_act=True, budgets={"cost": budget})
    for policy in found.values():
        assert policy["spent"]["cost"] <= budget * (1 + 1e-9)
    assert {name: policy["served"] for name, policy in found.items()} == dict.fromkeys(found, served)
    best = 100 + 300 * 0.05 if served == 400 else 300 * 0.05
    assert [found[name]["reward"] for name in ("best blind mix", "always large")] == pytest.approx([best] * 2, rel=1e-4)


def test_an_open_campaign_takes_a_wide_tables_actions_as_candidates(tmp_path):
    rows = [row | {"cost_a": 1, "cost_b": 1 + number % 2} for number, row in enumerate(telling("prompt", 400))]
    table = opened(write(tmp_path / "t.csv", rows), open_actions=True, actions={}, budgets={"usd": 600})
    assert (table.campaign.actions["a"].cost, table.campaign.actions["b"].max_cost) == ({"usd": 1}, {"usd": 2})
    found = simulate(table, [1], 20, 0)[0].results
    assert found["Satchel"]["reward"] > 1.2 * found["best blind mix"]["reward"]


def candidate_rows(requests):
    """No item is offered twice. It earns if its topic is the reader's, and is then billed."""
    draw, rows = np.random.default_rng(2), []
    for request in range(requests):
        likes = "abc"[draw.integers(3)]
        query = " ".join(draw.choice(FILLER, 6))
        for place, topic in enumerate(draw.permutation(list("abc"))[: 2 + request % 2].tolist()):
            own = {"action": f"ad-{request}-{place}", "topic": topic, "seller": f"s{draw.integers(2)}"}
            shared = {"request": request, "likes": likes, "query": None if place else query}
            rows.append(shared | own | {"reward": int(topic == likes), "cost_usd": 0.5 * (topic == likes)})
    return rows


def test_a_row_for_each_candidate_becomes_an_open_campaign_and_a_report(tmp_path):
    write(tmp_path / "t.csv", candidate_rows(900))
    assert satchel("init", "ads.toml", "--from", "t.csv", cwd=tmp_path).returncode == 0
    text = re.sub(r"usd = .*", "usd = 1000", (tmp_path / "ads.toml").read_text())
    limit = '[limits.sellers]\nresource = "usd"\nper = "seller"\namount = 1000\namounts = { s0 = 100 }\n'
    (tmp_path / "ads.toml").write_text(text + limit)
    process = satchel("simulate", "ads.toml", "t.csv", "--sweep", "2", cwd=tmp_path)
    assert process.stderr == ""
    assert "900 requests" in process.stdout
    assert "Features: likes, query (prose).\nThe candidates' features: topic, seller." in process.stdout
    own, random = (float(re.search(rf"{name} +([\d.]+)", process.stdout)[1]) for name in ("Satchel", "random"))
    assert own > 1.4 * random > 350
    page = (tmp_path / "report.html").read_text()
    assert ("(open)" in page, "ad-1" in page, "<td>s0</td>" in page) == (True, False, True)


def test_a_candidates_bill_does_not_reach_the_agent_before_it_decides(tmp_path):
    rows = candidate_rows(20)
    offered = [each for row in opened(write(tmp_path / "t.csv", rows)).rows() for each in row.candidates]
    assert {each["max_cost"]["usd"] for each in offered} == {0.5}
    rows = [row | {"max_cost_usd": 1 + number} for number, row in enumerate(rows)]
    offered = [each for row in opened(write(tmp_path / "t.csv", rows)).rows() for each in row.candidates]
    assert [each["max_cost"]["usd"] for each in offered] == [row["max_cost_usd"] for row in rows]


@pytest.mark.parametrize(
    ("change", "fields", "message"),
    [
        (
            lambda rows: sorted(rows, key=lambda row: row["topic"]),
            {},
            r"line \d+: the rows of the request '\d+' are not",
        ),
        (lambda rows: list({row["request"]: row for row in rows}.values()), {}, "use `satchel evaluate`"),
        (lambda rows: [{"action": "a", "reward": 1}], {}, "has no column named request"),
        (lambda rows: [rows[0], *rows], {}, "line 2: the request '0': actions: 'ad-0-0' is listed twice"),
        (
            lambda rows: rows,
            {"open_actions": False, "actions": {"a": {}}},
            "line 2: unknown action.*open_actions = true",
        ),
    ],
)
def test_a_table_of_candidates_that_cannot_be_played_says_why(change, fields, message, tmp_path, capsys):
    with pytest.raises(FileError) as refusal:
        results(write(tmp_path / "t.csv", change(candidate_rows(20))), **fields)
    assert re.search(message, f"{capsys.readouterr().out}{refusal.value}")
