import json

import numpy as np
import pytest
from estimators.bandits import ips, snips

from benchmarks.logs import HEADER, chances_of, coverage, fixed_log, open_log, satchel_log, truths
from satchel import Agent, Campaign
from satchel.offline.evaluation.evaluator import evaluate
from satchel.offline.tables.files import FileError
from satchel.offline.warm_start import warm_start
from support.files import Reading, write
from support.processes import satchel


def write_log(tmp_path, lines, header=HEADER):
    (path := tmp_path / "log.csv").write_text(header + "".join(lines))
    return path


def test_ips_and_snips_agree_with_vowpal_wabbits_estimators(tmp_path):
    lines, peers = fixed_log(1, 3000, 5), {"ips": ips.Estimator(), "snips": snips.Estimator()}
    for *_, propensity, reward in (line.split(",") for line in lines):
        for peer in peers.values():
            peer.add_example(float(propensity), float(reward), 1 / 3)
    flags = ("--action", "item", "--reward", "click", "--propensity", "p", "--cost", "usd=click", "--json")
    result = json.loads(satchel("evaluate", write_log(tmp_path, lines, "x,y,item,p,click\n"), *flags).stdout)
    for method, peer in peers.items():
        assert result[method]["value"] == pytest.approx(peer.get(), rel=1e-12)
        assert result["resources"]["usd"][method] == result[method]
    assert result["dr"]["low"] < truths()["uniform"] < result["dr"]["high"]
    assert (result["rounds"], result["warnings"], 100 < result["effective_sample_size"] < 3000) == (3000, [], True)


def test_the_intervals_hold_the_truth_and_are_not_much_wider_than_they_must_be(tmp_path):
    for held, width in coverage((fixed_log(seed, 300, 4) for seed in range(40)), tmp_path).values():
        assert (held >= 0.9, width <= 2) == (True, True)


def test_the_intervals_hold_on_a_learners_own_log(tmp_path):
    assert {held for held, _ in coverage((satchel_log(seed, 1000) for seed in (1, 2)), tmp_path).values()} == {1}


def test_a_saved_agent_is_evaluated(tmp_path):
    campaign = Campaign.model_validate({"name": "n", "actions": {"a": {}, "b": {}, "c": {}}})
    warm_start(campaign, open_log(write_log(tmp_path, fixed_log(1, 3000, 0))), 0)[0].save(tmp_path / "agent")
    result = evaluate(open_log(write_log(tmp_path, fixed_log(2, 5000, 0))), str(tmp_path / "agent"))
    x = np.random.default_rng(3).normal(size=(5000, 2))
    decisions = Agent.load(tmp_path / "agent").decide(
        [{"id": n, "features": {"x": a, "y": b}} for n, (a, b) in enumerate(x)]
    )
    truth = np.mean(
        [
            chances @ [*decision.probabilities.values()][:3]
            for chances, decision in zip(chances_of(x), decisions, strict=True)
        ]
    )
    assert truths()["uniform"] + 0.1 < result["dr"]["low"] < truth < result["dr"]["high"]


def test_a_log_that_cannot_support_the_answer_says_so(tmp_path):
    lines = [f"{n},0,{'a' if n % 2 else 'b'},1,{n % 2}\n" for n in range(1000)]  # a fixed rule, with no exploring
    assert "the weights average 0.5" in evaluate(open_log(write_log(tmp_path, lines)), "uniform")["warnings"][0]
    assert "worth only 5 rounds" in evaluate(open_log(write_log(tmp_path, lines[:10])), "a")["warnings"][0]
    with pytest.raises(FileError, match="unknown action 'A'; did you mean 'a'"):
        evaluate(open_log(write_log(tmp_path, lines)), "A")


@pytest.mark.parametrize("listed", [{}, {"actions": ["off5"]}, {"actions": ["none", "off5"]}])
@pytest.mark.parametrize("earned", [0, 3])
def test_none_is_evaluated_without_a_false_warning(listed, earned, tmp_path):
    rows = [{"action": name, "propensity": 0.5, "reward": r} | listed for name, r in [("none", earned), ("off5", 5)]]
    reading = Reading(write(tmp_path / "log.jsonl", rows * 200))
    for policy, value in [("none", earned), ("uniform", (earned + 5) / 2)]:
        result = evaluate(reading.log(), policy)
        assert (result["snips"]["value"], result["warnings"]) == (pytest.approx(value), [])
    assert ("0 by definition" in reading.said) == (not earned)


def test_none_is_worth_nothing_in_a_log_that_never_took_it(tmp_path):
    rows = [{"action": name, "propensity": 0.5, "reward": 1} for name in "ab"]
    result = evaluate(Reading(write(tmp_path / "log.jsonl", rows * 20)).log(), "none")
    assert (result["dr"]["value"], result["snips"]["value"], result["warnings"]) == (0, 0, [])
