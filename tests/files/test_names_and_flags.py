import json

import openpyxl
import pytest

from satchel import Campaign
from satchel.offline.logs.writer import export
from satchel.offline.tables.files import FileError
from satchel.offline.warm_start import warm_start
from support.files import FORMATS, Reading, write

NAMES = ["1,000", "2.0", "2", "command-r", "command-r+", "-5", "5", "c#", "c", "low cost", "a\x7fb"]
ROUND = {"action": "a", "propensity": 0.5, "reward": 1}


def test_names_pass_through_a_draft_a_simulation_and_an_import(tmp_path):
    row = {f"{kind}_{name}": (n + 1) / 100 for kind in ("reward", "cost") for n, name in enumerate(NAMES)}
    table = Reading(write(tmp_path / "t.csv", [row] * 50))
    campaign = table.drafted()
    assert list(campaign.actions) == NAMES
    assert next(table.table(campaign).rows()).amounts == [[(n + 1) / 100] * 2 for n in range(len(NAMES))]
    log = Reading(write(tmp_path / "log.csv", [ROUND | {"action": name, "reward": 0} for name in NAMES]))
    assert warm_start(campaign, log.log(), 0)[1] == len(NAMES)
    assert "never took" not in log.said


def test_a_number_in_json_keeps_its_spelling_and_a_float_still_finds_its_action(tmp_path):
    names = ["2.50", "3.0", "7", "123456789012345678901234"]
    (path := tmp_path / "t.jsonl").write_text("".join(f'{{"action": {n}, "prob": 1, "reward": 1}}\n' for n in names))
    assert [each.action for each in Reading(path).rounds()] == names
    campaign = Campaign.model_validate({"name": "t", "actions": {name.removesuffix(".0"): {} for name in names}})
    assert warm_start(campaign, Reading(path).log(), 0)[1] == 4


def test_awkward_resources_and_features_come_back_from_an_export(tmp_path):
    row = ROUND | {"features": {"a": 1, "A": 2}, "cost": {"_r": 1, "a\nb": 2, "USD": 3}}
    export(Reading(write(tmp_path / "t.jsonl", [row])).log(), tmp_path / "t.csv", "csv")
    [logged] = Reading(tmp_path / "t.csv").rounds()
    assert (logged.features, logged.cost) == (row["features"], row["cost"])


@pytest.fixture(params=[*FORMATS, "nested", "dsjson", "text"])
def log(request, tmp_path):
    features = {"email": "u", "price": 0.04, "x": 1}
    if request.param in FORMATS:
        return write(tmp_path / f"t.{request.param}", [ROUND | features])
    event = {"_label_cost": -1, "_label_probability": 0.5, "_labelIndex": 0, "c": features | {"_multi": [{}, {}]}}
    texts = {"nested": json.dumps(ROUND | {"features": features}), "dsjson": json.dumps(event)}
    (path := tmp_path / "log").write_text(texts.get(request.param, "1:-1:0.5 | email=u price:0.04 x"))
    return path


def test_ignore_and_cost_work_in_every_format(log):
    [logged] = Reading(log).rounds(ignored=["email"], costs=["usd=price"])
    assert (logged.features, logged.cost) == ({"x": 1}, {"usd": 0.04})


@pytest.mark.parametrize("flags", [{"costs": ["usd=prise"]}, {"reward": "prise"}])
def test_a_flag_that_names_nothing_is_refused_in_every_format(log, flags):
    reading = Reading(log)
    with pytest.raises(FileError) as refusal:
        reading.rounds(**flags)
    assert "'prise'" in f"{reading.said}{refusal.value}" or "--reward does not apply" in str(refusal.value)


def test_ignoring_what_is_not_there_is_refused_for_a_table_and_warned_of_for_fields(log):
    reading = Reading(log)
    if log.suffix in ("", ".jsonl"):
        assert len(reading.rounds(ignored=["prise"])) == 1
        assert "no round has a field 'prise'" in reading.said
    else:
        with pytest.raises(FileError, match="'prise'"):
            reading.rounds(ignored=["prise"])


@pytest.mark.parametrize("form", FORMATS)
def test_a_column_with_a_reserved_name_can_be_ignored(form, tmp_path):
    path = write(tmp_path / f"t.{form}", [ROUND | {"actions": 2, "cost_center": "CC-1", "x": 1}])
    [logged] = Reading(path).rounds(ignored=["actions", "cost_center"])
    assert (logged.features, logged.cost, logged.actions) == ({"x": 1}, {}, None)


@pytest.mark.parametrize(
    ("text", "form"),
    [
        ("2 1:1:0.5 | a\n2 2:0:0.5 | b\n1 2:0:0.5 | c\n", "--eval"),
        ("1:1:0.5 2:2 3:3 | a b\n", "costs for several actions"),
        ("1:1.0 2:0.5 | a\n", "--csoaa"),
        ("1 | a\n-1 0.5 | b\n", "supervised learning"),
        ("ccb shared |U b\nccb action |A d\nccb slot 0:0:0.2 |S h\n", "slots .--ccb_explore_adf"),
        ("slates shared 0.8 |U b\nslates action 0 |A d\nslates slot 0:0.2 |S h\n", "slots .--slates"),
        ("ca 185.1:0.65:6.2e-05 | a\n", "--cats"),
        ('{"_label_ca": {"cost": 1}, "c": {}}', "--cats"),
        ('{"c": {"_multi": [], "_slots": []}, "_outcomes": []}', "slots"),
        ('{"_labelIndex": 0, "_label_Cost": 1, "_multi": [{"a": "1"}]}', "--json"),
    ],
)
def test_a_refusal_names_vowpal_wabbits_form(text, form, tmp_path):
    (path := tmp_path / "log").write_text(text)
    with pytest.raises(FileError, match=form):
        Reading(path, skip_bad=True).rounds()


def test_a_repeated_tag_is_named_with_a_way_on(tmp_path):
    event = {"_label_cost": 0, "_label_probability": 1, "_labelIndex": 1, "c": {"_multi": [{"_tag": "x"}] * 2}}
    reading = Reading(write(tmp_path / "t.jsonl", [event]))
    with pytest.raises(FileError):
        reading.rounds()
    assert "named 'x'; add --ignore _tag" in reading.said
    assert Reading(tmp_path / "t.jsonl").rounds(ignored=["_tag"])[0].action == "2"


def test_a_workbooks_sheet_is_found_or_asked_for(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Notes on", "the data"])
    for name in ("May", "June"):
        sheet = book.create_sheet(name)
        for row in (["Our log"], [], list(ROUND), [name, 0.5, 1]):
            sheet.append(row)
        book.save(path)
        assert Reading(path, sheet="June" if name == "June" else None).rounds()[0].action == name
    with pytest.raises(FileError, match="has the sheets May, June; name one with --sheet"):
        Reading(path).rounds()
    sheet.append(["a", 0.5, "=1/2"])
    book.save(path)
    with pytest.raises(FileError, match="row 5: has a formula with no stored result"):
        Reading(path, sheet="June").rounds()


@pytest.mark.parametrize("form", FORMATS)
def test_one_number_can_be_every_rounds_propensity(form, tmp_path):
    path = write(tmp_path / f"t.{form}", [{"action": "a", "reward": 0.25, "x": 0.25}] * 3)
    for typed in ("0.25", "0,25", "25%", "1/4"):
        assert [(each.propensity, each.features) for each in Reading(path).rounds(propensity=typed)] == [
            (0.25, {"x": 0.25})
        ] * 3
    with pytest.raises(FileError, match="--propensity: 50 is no column, and no number above 0 and at most 1"):
        Reading(path).rounds(propensity="50")
    [logged] = Reading(write(path, [ROUND])).rounds(propensity="0.25")
    assert (logged.propensity, logged.features) == (0.25, {})
    assert Reading(write(path, [{"action": "a", "reward": 1, "1": 0.5}])).rounds(propensity="1")[0].propensity == 0.5


@pytest.mark.parametrize("cost", ["{}|total_cost", "cost_{}", "{} cost (USD)", None])
def test_bare_names_are_drafted_as_rewards_and_columns_that_leak_them_are_named(cost, tmp_path):
    models = ["gpt-4", "gpt-4-mini", "meta/llama-2.5"]
    row = {"prompt": "say", "tokens": 310, "best": "gpt-4"} | dict.fromkeys(models, 0.5)
    row |= {f"{name}|model_response": "yes sir" for name in models}
    row |= {cost.format(name): 0.25 for name in models if cost}
    reading = Reading(write(tmp_path / "t.csv", [row] * 9))
    campaign = reading.drafted()
    assert list(campaign.actions) == models
    reading = Reading(tmp_path / "t.csv")
    assert next(reading.table(campaign).rows()).amounts == [[0.5, 0.25] if cost else [0.5]] * 3
    assert f"Warning: {', '.join(f'{name}|model_response' for name in models)} are features" in reading.said
    assert "best is a feature, though it holds names of actions" in reading.said


def test_scores_from_0_to_1_are_drafted_with_a_warning_and_other_numbers_are_not(tmp_path):
    reading = Reading(write(tmp_path / "t.csv", [{"id": 1, "tokens": 310, "small": 0, "large": 1}]))
    assert (list(reading.drafted().actions), "so small, large are taken as" in reading.said) == (
        ["small", "large"],
        True,
    )
    with pytest.raises(FileError, match="has no columns named reward_ACTION"):
        Reading(write(tmp_path / "t.csv", [{"age": 31, "income": 900, "kind": "a"}])).drafted()
