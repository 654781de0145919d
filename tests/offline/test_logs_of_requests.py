"""`evaluate`, `import` and `export` on logs with unrated rounds, changing actions, prompts and embeddings."""

import json
import math
import random
import re

import pytest
from vowpalwabbit import Workspace

from benchmarks.logs import open_log
from satchel import Agent, Campaign
from satchel.contract.campaign.definition import MAX_ACTIONS
from satchel.offline.evaluation.cross_fit import CrossFittedModels
from satchel.offline.evaluation.evaluator import evaluate
from satchel.offline.evaluation.overview import LogOverview
from satchel.offline.logs.writer import export
from satchel.offline.tables.files import FileError
from satchel.offline.warm_start import warm_start
from support.processes import satchel

OPEN = Campaign.model_validate({"name": "open", "open_actions": True})
TOPICS = ["art", "cars", "food"]


def write(path, events):
    path.write_text("\n".join(map(json.dumps, events)))
    return path


def seldom_rated(count):
    """good earns 0.8 and is rated in a tenth of its rounds. poor earns 0.3, and is always rated."""
    draw = random.Random(0)
    for number in range(count):
        action = draw.choice(["good", "poor", "none"])
        reward = float(draw.random() < {"good": 0.8, "poor": 0.3, "none": 0}[action])
        is_rated = action != "good" or draw.random() < 0.1
        cost = {} if action == "none" else {"usd": 1 if is_rated else 3}
        facts = {"action": action, "propensity": 1 / 3, "reward": reward if is_rated else None, "cost": cost}
        yield {"id": str(number), "features": {"x": draw.random()}, **facts}


@pytest.fixture
def unrated(tmp_path):
    return write(tmp_path / "log.jsonl", seldom_rated(4500))


def test_the_reward_is_estimated_from_the_rated_rounds_and_the_cost_from_all(unrated):
    for policy, reward, cost in (("good", 0.8, 2.8), ("uniform", 1.1 / 3, 3.8 / 3)):
        result = evaluate(open_log(unrated), policy)
        for method in ("ips", "snips", "dr"):
            assert result[method]["low"] < reward < result[method]["high"] < reward + 0.2
            assert result["resources"]["usd"][method]["value"] == pytest.approx(cost, rel=0.06)
        assert (result["logged"], result["warnings"]) == (pytest.approx(1.1 / 3, abs=0.03), [])
    assert result["unrated"] == unrated.read_text().count("null")


def test_a_log_with_too_few_ratings_says_so(tmp_path):
    events = [event | {"reward": None} if event["action"] == "good" else event for event in seldom_rated(300)]
    assert "no rated round of 'good'" in evaluate(open_log(write(tmp_path / "log", events)), "good")["warnings"][0]
    with pytest.raises(FileError, match="no round that took an action is rated"):
        evaluate(open_log(write(tmp_path / "log", [each for each in events if each["action"] != "poor"])), "good")


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet"])
def test_an_export_keeps_a_reward_unknown(form, tmp_path):
    events = list(seldom_rated(60))
    assert export(open_log(write(tmp_path / "log", events)), tmp_path / "out", form) == 60
    read_back = [(logged.reward, logged.features) for logged in open_log(tmp_path / "out").rounds()]
    assert read_back == [(event["reward"], event["features"]) for event in events]


def test_dsjson_leaves_the_unrated_rounds_out_and_counts_them(unrated, tmp_path, capsys):
    count = unrated.read_text().count("null")
    assert export(open_log(unrated), tmp_path / "out", "dsjson") == 4500 - count
    assert f"Left out {count:,} unrated rounds" in capsys.readouterr().out
    assert Workspace(f"--cb_explore_adf --dsjson --quiet -d {tmp_path / 'out'}").get_weighted_examples() == 4500 - count


def test_an_empty_cell_is_unrated_only_where_the_user_says_so(tmp_path):
    (path := tmp_path / "log.csv").write_text("action,propensity,reward\n" + "a,1,1\na,1,\na,1,\n" * 10)
    assert "line 3: the reward is missing; if that means not rated, add --unrated" in satchel("evaluate", path).stderr
    printed = satchel("evaluate", path, "--unrated").stdout
    assert "20 are unrated. The reward rests on the other 10, and the costs on all." in printed
    (campaign := tmp_path / "c.toml").write_text('name = "c"\ndefault_reward = "unknown"\n[actions.a]')
    imported = satchel("import", campaign, path, "--out", tmp_path / "start")
    assert "20 of 30 rounds are unrated, and teach only their costs" in imported.stderr


@pytest.mark.parametrize(("default_reward", "best"), [("unknown", "good"), (0, "poor")])
def test_an_unrated_round_is_imported_as_the_campaign_would_close_it(default_reward, best, unrated):
    actions = {name: {"max_cost": {"usd": 3}} for name in ("good", "poor")}
    fields = {"name": "c", "horizon": 100, "budgets": {"usd": 1e6}, "actions": actions}
    agent, _ = warm_start(Campaign.model_validate(fields | {"default_reward": default_reward}), open_log(unrated), 0)
    assert agent.decide([{"id": 1, "features": {"x": 0.5}}])[0].probabilities[best] > 0.8
    dear = [each.reward for each in agent._learner.state.training.kept if each.cost == {"usd": 3}]
    assert set(map(math.isnan, dear)) == {default_reward == "unknown"}


def changing(seed, count):
    """Yields the reader's topic, two to four items that are never offered again, the one shown, and its reward."""
    draw = random.Random(seed)
    for number in range(count):
        items = {f"Ad{seed}-{number}-{place}": draw.choice(TOPICS) for place in range(2 + number % 3)}
        likes, shown = draw.choice(TOPICS), draw.choice(list(items))
        yield likes, items, shown, int(draw.random() < (0.8 if items[shown] == likes else 0.1))


def vowpal_log(path, seed, count):
    blocks = []
    for likes, items, shown, reward in changing(seed, count):
        if path.suffix == ".json":
            offered = [{"_tag": item, "ad": {"topic": topic}} for item, topic in items.items()]
            label = {"_label_cost": -reward, "_label_probability": 1 / len(items), "_labelIndex": [*items].index(shown)}
            blocks.append(json.dumps(label | {"c": {"user": {"likes": likes}, "_multi": offered}}))
        else:
            label, tags = f"0:{-reward}:{1 / len(items)} ", path.stem != "untagged"
            own = [label * (item == shown) + f"'{item} " * tags + f"|ad topic={items[item]}" for item in items]
            blocks.append("\n".join([f"shared |user likes={likes}", *own, ""]))
    path.write_text("\n".join(blocks))
    return path


@pytest.mark.parametrize("name", ["log.dat", "untagged.dat", "log.json"])
def test_vowpal_wabbits_changing_actions_are_imported_and_the_policy_is_evaluated(name, tmp_path):
    warm_start(OPEN, open_log(vowpal_log(tmp_path / name, 1, 1200)), 0)[0].save(tmp_path / "agent")
    rounds = list(changing(3, 600))
    contexts = [
        {
            "id": number,
            "features": {"user": {"likes": likes}},
            "actions": [{"id": item, "features": {"ad": {"topic": topic}}} for item, topic in items.items()],
        }
        for number, (likes, items, _, _) in enumerate(rounds)
    ]
    truth = sum(
        decision.probabilities[item] * (0.8 if topic == likes else 0.1) / len(rounds)
        for decision, (likes, items, _, _) in zip(Agent.load(tmp_path / "agent").decide(contexts), rounds, strict=True)
        for item, topic in items.items()
    )
    result = evaluate(open_log(vowpal_log(tmp_path / name, 2, 1200)), str(tmp_path / "agent"))
    assert 1 / 3 + 0.1 < result["dr"]["low"] < truth < result["dr"]["high"]
    assert result["dr"]["high"] - result["dr"]["low"] < 0.8 * (result["ips"]["high"] - result["ips"]["low"])
    assert (result["open_actions"], result["warnings"]) == (True, [])


def test_a_log_of_more_ids_than_a_campaign_could_declare_is_evaluated_and_exported(tmp_path):
    path = vowpal_log(tmp_path / "log.dat", 1, 1500)
    overview = LogOverview(open_log(path).rounds(), path)
    assert max(len(overview.action_counts), len(overview._offered), len(overview._weights)) < MAX_ACTIONS + 5
    result = evaluate(open_log(path), "uniform")
    assert result["ips"]["value"] == pytest.approx(result["logged"])  # it is the logging policy
    assert result["dr"]["low"] < 1 / 3 < result["dr"]["high"]
    assert "worth only" in evaluate(open_log(path), "Ad1-1499-0")["warnings"][0]
    with pytest.raises(FileError, match="no round of the log offers the action 'Ad9'"):
        evaluate(open_log(path), "Ad9")
    with pytest.raises(FileError, match="are bad"):
        warm_start(Campaign.model_validate({"name": "c", "actions": {"a": {}}}), open_log(path), 0)


def test_ids_that_are_written_as_features_get_no_columns_in_evaluates_models(tmp_path):
    draw, blocks = random.Random(0), []
    for _ in range(1000):
        first, second = draw.sample(range(200), 2)
        blocks.append(
            f"shared | u{draw.randrange(150)}\n0:{-(first % 2)}:0.5 '{first} |ad i{first}\n'{second} |ad i0\n"
        )
    (path := tmp_path / "log.dat").write_text("\n".join(blocks))
    rounds = list(open_log(path).rounds())
    models = CrossFittedModels(LogOverview(rounds, path), share_a_model=True)
    assert max(len(model.inputs.names) for model in models._models) < 10
    errors = models.forecast(0, rounds)[0, 1] - [logged.reward for logged in rounds]
    assert abs(errors).mean() < 0.3


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet", "dsjson"])
def test_an_export_keeps_each_rounds_candidates(form, tmp_path, monkeypatch):
    monkeypatch.setattr("satchel.offline.logs.writer.MAX_COLUMNS", 20)
    path = vowpal_log(tmp_path / "log.dat", 1, 50)
    export(open_log(path), tmp_path / "out", form)
    before, after = (
        [(each.action, each.actions, each.action_features) for each in open_log(log).rounds()]
        for log in (path, tmp_path / "out")
    )
    assert after == before


def requests(count, **changes):
    draw = random.Random(count)
    for number in range(count):
        features = {
            "prompt": f"please look at ticket {number} for me",
            "embedding": [round(draw.gauss(0, 1), 2) for _ in range(150)],
            "user": {"name": f"u{draw.randrange(150)}", "plan": draw.choice(["free", "pro"])},
            "hour": draw.randrange(24),
            "trace": f"{draw.getrandbits(64):x}",
        } | {name: change(number) for name, change in changes.items()}
        yield {"features": features, "action": draw.choice("ab"), "propensity": 0.5, "reward": draw.randrange(2)}


@pytest.fixture(scope="module")
def agent_file(tmp_path_factory):
    folder, campaign = tmp_path_factory.mktemp("agent"), {"name": "c", "actions": {"a": {}, "b": {}}}
    export(open_log(write(folder / "log", requests(400))), folder / "log.csv", "csv")
    warm_start(Campaign.model_validate(campaign), open_log(folder / "log.csv"), 0)[0].save(folder / "agent")
    return str(folder / "agent")


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        (
            {"prompt": lambda _: None, "text": lambda number: f"the same words about {number}"},
            ["learned from the feature 'prompt', which the log lacks", "did not learn from the log's feature 'text'"],
        ),
        ({"embedding": lambda number: [number] * 8}, ["is a vector of 8 in the log, .* as a vector of 150"]),
        ({"user": lambda _: {"plan": "PRO"}}, ["'user.name', which the log lacks", "none of .* values .*'user.plan'"]),
        ({"hour": lambda _: "noon"}, ["'hour' is categories in the log, .* as a number"]),
    ],
)
def test_evaluate_warns_of_features_that_are_not_the_policys(changes, expected, agent_file, tmp_path):
    warnings = evaluate(open_log(write(tmp_path / "log", requests(300, **changes))), agent_file)["warnings"]
    assert len(warnings) == len(expected), warnings
    assert all(map(re.search, expected, warnings)), warnings
