import json
from datetime import date, datetime

import pyarrow
import pyarrow.parquet
import pytest
from typer.testing import CliRunner

from satchel.cli.main import app
from support.files import FORMATS, Reading, write

ROUND = {"action": "a", "propensity": 0.5, "reward": 1}
MIDNIGHT = 1_774_396_800  # of 25 March 2026
DAY, AFTERNOON = 86_400, MIDNIGHT + 14.5 * 3600
DAYS = ["2026-03-25", "25.03.2026", "25. 3. 2026", "25.3.26", "2026/03/25", "3/25/2026", "25/03/26", "25-Mar-26"]
DAYS += ["Wednesday, March 25th, 2026", "25 march 2026", "2026年3月25日", 46_106, 20_260_325]
AFTERNOONS = ["25.03.2026 14:30", "3/25/26 2:30:00 PM", "2026-03-25 14:30:00 UTC", "2026-3-25T14:30:00,0Z"]
AFTERNOONS += ["Wed, 25 Mar 2026 15:30:00 +0100", "25/Mar/2026:09:30:00 -0500", "Wed Mar 25 14:30:00 UTC 2026"]
AFTERNOONS += ["2026-03-25T14:30:00.000000001Z", 46_106 + 14.5 / 24, 20_260_325_143_000]
AFTERNOONS += [int(AFTERNOON) * 10**digits for digits in (0, 3, 6, 9)]


def times(path, cells, **options):
    reading = Reading(write(path, [ROUND | {"time": cell} for cell in cells]), **options)
    return [logged.time for logged in reading.rounds()], reading.said


@pytest.mark.parametrize("form", FORMATS)
def test_each_spelling_gives_the_same_time(form, tmp_path):
    for cell in [*DAYS, *AFTERNOONS]:
        found, said = times(tmp_path / f"t.{form}", [cell])
        assert found == [pytest.approx(MIDNIGHT if cell in DAYS else AFTERNOON, abs=0.01)], cell
        assert "Warning" not in said


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_a_date_far_below_shows_whether_the_day_comes_first(form, tmp_path):
    path = tmp_path / f"t.{form}"
    assert times(path, ["03/04/2026"] * 2500 + ["25/04/2026"])[0][0] == MIDNIGHT + 9 * DAY
    assert times(path, ["03/04/2026"] * 2500 + ["03/25/2026"])[0][0] == MIDNIGHT - 21 * DAY
    assert times(path, ["03.04.2026"])[0] == [MIDNIGHT + 9 * DAY]


@pytest.mark.parametrize("others", [[], ["25/04/2026", "04/25/2026"]])
def test_a_date_that_could_be_two_is_not_guessed(others, tmp_path):
    found, said = times(path := tmp_path / "t.csv", ["03/04/2026", *others])
    assert found[0] is None
    assert "line 2: the time '03/04/2026' could have the day or the month first" in said
    CliRunner().invoke(app, ["export", str(path), str(out := tmp_path / "out.jsonl"), "--dates", "month-first"])
    assert Reading(out).rounds()[0].time == MIDNIGHT - 21 * DAY


@pytest.mark.parametrize("cell", ["soon", "31.02.2026", "14:30", "25.03.2026 14:30 CET", "#VALUE!", True, 1e30])
def test_a_time_that_cannot_be_read_is_named_once_and_costs_no_round(cell, tmp_path):
    found, said = times(tmp_path / "t.csv", [cell] * 3)
    assert (found, said.count("cannot be read")) == ([None] * 3, 1)


def test_seconds_from_a_start_are_no_day_numbers(tmp_path):
    found, said = times(tmp_path / "t.csv", [0, 46_106])
    assert (found, "taken as epoch seconds" in said) == ([0, 46_106], True)


def test_typed_dates_and_nanoseconds(tmp_path):
    for form, cell in [("xlsx", datetime(2026, 3, 25)), ("parquet", date(2026, 3, 25))]:
        assert times(tmp_path / f"t.{form}", [cell])[0] == [MIDNIGHT]
    nanos, stamp = MIDNIGHT * 10**9 + 1, pyarrow.timestamp("ns", "UTC")
    columns = {name: [value] for name, value in ROUND.items()} | {
        "time": pyarrow.array([nanos], stamp),
        "wait": pyarrow.array([2 * 10**9 + 1], pyarrow.duration("ns")),
        "user": pyarrow.array([{"seen": [nanos]}], pyarrow.struct({"seen": pyarrow.list_(stamp)})),
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "t.parquet")
    [logged] = Reading(tmp_path / "t.parquet").rounds()
    assert (logged.time, logged.features) == (MIDNIGHT, {"wait": 2, "user": {"seen": ["2026-03-25T00:00:00+00:00"]}})
    event = {"_label_cost": 0, "_label_probability": 1, "_labelIndex": 0, "c": {"_multi": [{}]}, "Timestamp": nanos}
    (tmp_path / "log").write_text(json.dumps(event))
    assert Reading(tmp_path / "log").rounds()[0].time == pytest.approx(MIDNIGHT, abs=0.01)
