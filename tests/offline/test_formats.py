import csv
import json

import msgspec
import pytest
from vowpalwabbit import Workspace

from benchmarks.logs import open_log
from satchel.offline.logs.writer import export

EVENTS = [
    {
        "id": "=cmd()",
        "features": {"x": 0.5, "note": "@SUM(A1)", "user": {"plan": "pro"}, "tags": ["t", "u"], "vector": [1.5, -2.0]},
        "actions": ["-a", "b c"],
        "action_features": {"b c": {"price": 3.0}},
        "action": "-a",
        "propensity": 0.25,
        "probabilities": {"-a": 0.25, "b c": 0.75},
        "reward": -0.5,
        "cost": {"usd": 0.125},
        "time": 1800000000.5,
    },
    {"id": "2", "features": {"+x": -1.0, "note": "a;=1\n2"}, "action": "b c", "propensity": 0.5, "reward": 1.0},
]


def rounds_in(path):
    return [msgspec.structs.replace(logged, line=0) for logged in open_log(path).rounds()]


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, EVENTS)))
    return path


@pytest.mark.parametrize("name", ["out.jsonl.gz", "out.csv", "out.csv.gz", "out.parquet"])
def test_an_export_reads_back_the_same(name, log, tmp_path):
    assert export(open_log(log), tmp_path / name, name.split(".")[1]) == 2
    assert rounds_in(tmp_path / name) == rounds_in(log)


def test_no_exported_cell_is_a_formula(log, tmp_path):
    export(open_log(log), tmp_path / "out.csv", "csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        texts = [
            cell for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for cell in row if isinstance(cell, str)
        ]
    assert {"'=cmd()", "'@SUM(A1)", "'-a"} <= set(texts)
    assert not [text for text in texts if text.startswith(("=", "+", "-", "@"))]


def test_vowpal_wabbit_trains_on_an_export_with_the_same_labels(log, tmp_path):
    export(open_log(log), out := tmp_path / "out.dsjson", "dsjson")
    model = Workspace(f"--cb_explore_adf --dsjson --quiet -d {out}")
    assert model.get_weighted_examples() == len(EVENTS)
    labels = []
    for line in out.read_text().splitlines():
        _, *actions = model.parse(line)
        labels += [(index, c.cost, c.probability) for index, a in enumerate(actions) for c in a.get_label().costs]
    assert labels == [(0, 0.5, 0.25), (1, -1, 0.5)]
    kept = ("action", "propensity", "reward", "cost", "probabilities", "id", "time")
    for before, after in zip(rounds_in(log), rounds_in(out), strict=True):
        assert [getattr(after, field) for field in kept] == [getattr(before, field) for field in kept]
    assert rounds_in(out)[0].action_features == EVENTS[0]["action_features"]


def test_personalizers_dsjson(tmp_path):
    offered = [
        {"_tag": name, "i": {"id": name}, "j": [{"hot": hot}, {"size": 2}]} for name, hot in (("tea", 1), ("ice", 0))
    ]
    event = {"_label_cost": -1, "_label_probability": 0.2, "_labelIndex": 1, "a": [2, 1], "p": [0.2, 0.8], "pdrop": 0.5}
    event["c"] = {"FromUrl": [{"weather": "sun"}], "_multi": offered}
    (path := tmp_path / "log.json").write_text(f"{json.dumps(event)}\n{json.dumps(event | {'_skipLearn': True})}")
    [logged] = rounds_in(path)
    assert (logged.action, logged.reward, logged.propensity, logged.weight) == ("ice", 1, 0.2, 2)
    assert (logged.features, logged.probabilities) == ({"FromUrl": {"weather": "sun"}}, {"ice": 0.2, "tea": 0.8})
    assert logged.action_features["tea"] == {"i": {"id": "tea"}, "j": {"hot": 1, "size": 2}}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "2:-1:0.4 'r1| age:31 new |geo:2 km:1.5\n1 3:0.5:1 | city=Oslo\n",
            [
                ("2", 1, 0.4, {"age": 31, "new": 1, "geo": {"km": 3}}, None, None),
                ("3", -0.5, 1, {"city": "Oslo"}, ["1", "3"], None),
            ],
        ),
        (
            "shared |u plan=pro\n|a x:1\n0:-1:0.5 |a x:2\n\nshared |u\n0:0:0.1 'big |a x:3\nsmall|a x:4\n",
            [
                ("2", 1, 0.5, {"u": {"plan": "pro"}}, ["1", "2"], {"1": {"a": {"x": 1}}, "2": {"a": {"x": 2}}}),
                ("big", 0, 0.1, {"u": {}}, ["big", "small"], {"big": {"a": {"x": 3}}, "small": {"a": {"x": 4}}}),
            ],
        ),
    ],
    ids=["cb", "cb_adf"],
)
def test_vowpal_wabbits_text(text, expected, tmp_path):
    (path := tmp_path / "train.dat").write_text(text)
    assert [
        (r.action, r.reward, r.propensity, r.features, r.actions, r.action_features) for r in rounds_in(path)
    ] == expected


def test_dsjson_keeps_an_allowed_action_that_had_no_chance(log, tmp_path):
    log.write_text(json.dumps(EVENTS[0] | {"propensity": 1, "probabilities": {"-a": 1, "b c": 0, "barred": 0}}))
    export(open_log(log), tmp_path / "out.dsjson", "dsjson")
    assert rounds_in(tmp_path / "out.dsjson")[0].actions == ["-a", "b c"]
