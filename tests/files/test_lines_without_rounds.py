import json

import pytest

from support.files import Reading, write

LOG = [{"x": n, "action": "ab"[n % 2], "propensity": 0.5, "reward": n % 2} for n in range(30)]
WIDE = [{"task": "uv"[n % 2], "reward_a": n % 2, "reward_b": 1, "cost_b": n / 10} for n in range(30)]
LABELLED = [{"prompt": f"say {n}", "size": n, "plan": "uv"[n % 2], "label": "ab"[n % 2]} for n in range(30)]
NOTES = [["(text)", "kg", "0/1", "USD"], ["-", "-", "-", "-"], ["---"] * 4, ["Source: sales", None, None, None]]
EVENT = json.dumps({"_label_cost": -1, "_label_probability": 0.5, "_labelIndex": 0, "c": {"_multi": [{}, {}]}})


@pytest.mark.parametrize("form", ["csv", "jsonl", "xlsx"])
@pytest.mark.parametrize("note", NOTES)
def test_units_and_notes_at_either_end_are_left_out_and_named(note, form, tmp_path):
    for rows in (WIDE, LABELLED, *[LOG] * (form != "jsonl")):
        extra = dict(zip(rows[0], note, strict=True))
        for lines in ([extra, *rows], [*rows, extra], [extra, *rows[:25], extra, *rows[25:]]):
            reading = Reading(write(tmp_path / f"t.{form}", lines))
            assert (len(reading.rounds()) if rows is LOG else reading.drafted().horizon) == len(rows)
            assert reading.said.count("holds units or a note") == len(lines) - len(rows)


def test_data_with_gaps_or_odd_words_at_an_end_is_kept(tmp_path):
    unrated = [{"prompt": f"say {n}", "reward_a": n % 3 or None, "reward_b": n % 3 or None} for n in range(31)]
    odd = [LABELLED[0] | {"size": "unknown"}, *LABELLED, {"prompt": "hi", "size": None, "plan": "w", "label": "c"}]
    for rows in (unrated, odd):
        assert Reading(write(tmp_path / "t.csv", rows)).drafted().horizon == len(rows)


def test_a_header_that_is_repeated_in_another_case_is_no_row(tmp_path):
    (path := tmp_path / "t.csv").write_text("x,label\n" + "1,a\n2,b\n" * 20 + "\ufeffX, Label\n" + "1,a\n2,b\n" * 20)
    assert list(Reading(path).drafted().actions) == ["a", "b"]


@pytest.mark.parametrize("other", ['[{"Partition":0,"Offset":"77"}]', "[]", '{"RewardValue": 1, "EventId": "e"}'])
def test_dsjson_has_lines_that_are_no_events_and_no_faults(other, tmp_path):
    (path := tmp_path / "log").write_text("\n".join([other, other, EVENT, other, EVENT]))
    reading = Reading(path)
    assert [logged.line for logged in reading.rounds()] == [3, 5]
    assert "Left out 3 lines" in reading.said


def test_a_comment_above_vowpal_wabbits_text_is_named(tmp_path):
    (path := tmp_path / "log").write_text("# March\n1:0:0.5 | x\n")
    reading = Reading(path, skip_bad=True)
    assert (len(reading.rounds()), "line 1: has no |" in reading.said) == (1, True)
