import json

import pytest

from satchel import Campaign
from satchel.offline.evaluation.evaluator import evaluate
from satchel.offline.logs.writer import export
from satchel.offline.warm_start import warm_start
from support.files import FORMATS, Reading, write

TYPED = ["Tea", "mate", "tea", "mate", "tea", "MATE", "tea\xa0", "mate"] * 5 + ["\uff54ea", "mate."]


def log_of(path, names, **more):
    rows = [{"action": name, "propensity": 0.5, "reward": 1 - n % 2} | more for n, name in enumerate(names)]
    if path.suffix == ".dsjson":
        offered = [[{"_tag": name}, {"_tag": "tea" if n % 2 else "mate"}] for n, name in enumerate(names)]
        label = {"_label_probability": 0.5, "_labelIndex": 0}
        events = [label | {"_label_cost": n % 2 - 1, "c": {"_multi": each}} for n, each in enumerate(offered)]
        path.write_text("\n".join(map(json.dumps, events)))
    elif path.suffix == ".vw":
        blocks = (f"0:{n % 2 - 1}:0.5 '{name} | x\n'{'tea' if n % 2 else 'mate'} | y\n" for n, name in enumerate(names))
        path.write_text("\n".join(blocks))
    else:
        write(path, rows)
    return Reading(path)


@pytest.mark.parametrize("form", [*FORMATS, "dsjson", "vw"])
def test_case_and_spaces_make_no_further_action(form, tmp_path):
    reading = log_of(tmp_path / f"t.{form}", TYPED)
    result = evaluate(reading.log(), "uniform")
    assert (result["actions"], result["ips"]["value"]) == (["mate", "tea"], 0.5)
    assert "'mate' and 'MATE' and 'mate.' are taken as spellings of one action" in reading.said
    assert evaluate(reading.log(), "Tea")["ips"]["value"] == 1
    export(reading.log(), tmp_path / "out", "dsjson")
    assert {name for logged in Reading(tmp_path / "out").rounds() for name in logged.actions} == {"mate", "tea"}


def test_names_that_one_round_offers_together_stay_apart(tmp_path):
    reading = log_of(tmp_path / "t.jsonl", ["aB", "Ab"], actions=["aB", "Ab"])
    assert (evaluate(reading.log(), "uniform")["actions"], "Warning" in reading.said) == (["Ab", "aB"], False)


@pytest.mark.parametrize("names", [["a", "A"] * 20, ["3", "3.0"]])
def test_names_that_may_be_two_actions_stay_apart_with_a_warning(names, tmp_path):
    reading = log_of(tmp_path / "t.csv", names)
    assert evaluate(reading.log(), "uniform")["actions"] == sorted(set(names))
    assert "are taken as different actions" in reading.said


def test_an_open_campaigns_ids_keep_their_case_and_lose_stray_spaces(tmp_path):
    reading = log_of(tmp_path / "t.jsonl", ["ad-1", "ad-1 ", "aB", "Ab"])
    campaign = Campaign.model_validate({"name": "t", "open_actions": True})
    assert warm_start(campaign, log := reading.log(), 0)[1] == 4
    assert [logged.action for logged in log.rounds()] == ["ad-1", "ad-1", "aB", "Ab"]
    assert "'aB' and 'Ab' are taken as different actions" in reading.said


def test_an_action_is_the_candidate_that_its_round_lists_in_another_case(tmp_path):
    assert log_of(tmp_path / "t.jsonl", ["TEA "], actions=["tea", "mate"]).rounds()[0].action == "tea"


def test_a_drafts_labels_are_one_action_each(tmp_path):
    reading = Reading(write(tmp_path / "t.xlsx", [{"x": 1, "label": name} for name in ("tea ", "Tea", "mate")]))
    assert list(reading.drafted().actions) == ["mate", "tea"]
