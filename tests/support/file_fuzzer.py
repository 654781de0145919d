"""Damages sample files at random. Each must be read, or refused with a FileError: `make fuzz`."""

import gzip
import io
import json
import random
import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

from satchel import Campaign
from satchel.contract.text import json_lines
from satchel.core.events.parsed import BadEventError
from satchel.core.events.parser import EventParser
from satchel.offline.evaluation.overview import LogOverview
from satchel.offline.logs.writer import export
from satchel.offline.tables.files import FileError
from satchel.offline.warm_start import _ExampleBuilder
from support.files import FORMATS, Reading, write

CAMPAIGN = Campaign.model_validate(
    {"name": "t", "horizon": 9, "budgets": {"usd": 1}, "actions": {"a": {}, "b": {"max_cost": {"usd": 1}}}}
)
TIMES = ["1.8e9", "03/04/26", "25.3.2026 2:30 pm", "Mar 5th, 2026", "46106", "20260325", "1/13/99 0:00+01", ""]
LOG = [
    {"id": f"r{n}", "time": TIMES[n], "x": f"say\n{n}", "action": "abAb"[n % 4], "propensity": 0.5, "reward": n / 9}
    | {"cost_usd": 0.25, "actions": '["a", "b"]'}
    for n in range(8)
]
WIDE = [{"x": "u", "reward_a": n / 9, "reward_b": 1, "cost_b_usd": n / 10} for n in range(8)]
LONG = [{"request": n // 2, "action": "ab"[n % 2], "reward": 1, "cost_usd": n / 10, "x": n} for n in range(8)]
BARE = [{"x": "u", "a": n / 9, "b": 1, "b|total_cost": n / 10, "b|answer": "a"} for n in range(8)]
LABELLED = [{"x": n, "label": "ab"[n % 2]} for n in range(8)]
EVENTS = [
    {"action": "a", "propensity": 1, "reward": 1, "features": {"x": [1, 2]}, "cost": {"usd": 1}, "time": 5}
    | {"actions": ["a", {"id": "b", "max_cost": {"usd": 1}}], "action_terms": {"cost": {}}, "values": {"v": 1}},
    {"context": {"id": "1", "features": {"x": 1}}, "decision": {"action": "b", "propensity": 1}, "terms": {}}
    | {"outcome": {"reward": 1, "cost": {"usd": 1}}},
    {"_label_cost": -1, "_label_probability": 0.5, "_labelIndex": 0, "a": [1, 2], "p": [0.5, 0.5], "pdrop": 0.5}
    | {"Timestamp": "2026-01-01", "c": {"x": [{"y": 1}], "_multi": [{"_tag": "a"}, {"i": {"id": "b"}}]}},
]
TEXTS = ["1 2:-1:0.5 'r| x:1 y=2 |n:2 z\n" * 3, "shared |u x:1\n0:-1:0.5 'a |d y\n'b |d z\n\n" * 3]
PIECES = [
    *"\"',;\t|\n\r\0\x1b:{}[]\\ -+.%$€()_=é\ufeff\u2028",
    *('""', "1e999", "-1e308", "NaN", "null", "true", "1,234", "\\ud800", "[]", "{}", "0"),
    *("Total", "cost", "reward", "none", "shared", "ccb", "features."),
    *("#REF!", "#N/A", "\n(kg),-,%\n", "\n[]\n", "<f>A1</f>", "<f>SUM(B2:B8)</f>", "<v/>", ' t="str"'),
    "9" * 400,
    "[" * 300 + "]" * 300,
]
VALUES = [None, True, -1, 2**70, 1e308, -1e18, 0.5, "", "a", "$1", "\x1b", [], [[]], [None], ["a"], {}, {"a": None}]


def with_odd_value(value, draw):
    if not value or not isinstance(value, dict | list) or draw.random() < 0.15:
        return draw.choice(VALUES)
    copy = value.copy()
    key = draw.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    copy[key] = with_odd_value(copy[key], draw)
    return copy


def with_damage(content, draw):
    for _ in range(draw.randint(1, 4)):
        start = draw.randrange(len(content) + 1)
        end = start + draw.choice([0, 0, 1, 3, 20])
        piece = draw.choice([draw.choice(PIECES).encode()] * 8 + [b"", draw.randbytes(1), content[end : end + 30]])
        content = content[:start] + piece + content[end:]
    return content


def _with_damaged_sheet(path, draw):
    """Damage to the archive itself would only fail its checksum."""
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(content := io.BytesIO(), "w") as damaged:
        for name in whole.namelist():
            part = whole.read(name)
            if "worksheets" in name:
                part = part.replace(b"<v>", draw.choice([b"<v>", b"<f>A1</f><v>"]), draw.randrange(9))
                part = with_damage(part, draw) if draw.random() < 0.7 else part
            damaged.writestr(name, part)
    path.write_bytes(content.getvalue())
    return path


def _sample(folder, draw):
    """A damaged file, and whether it is meant as a log."""
    path, kind = folder / "sample", draw.choice(["table", "table", "table", "events", "events", "text"])
    if kind == "events":
        event = draw.choice(EVENTS)
        path.write_text("\n".join(map(json.dumps, [event, *(with_odd_value(event, draw) for _ in range(3))])))
    elif kind == "text":
        path.write_bytes(with_damage(draw.choice(TEXTS).encode(), draw))
    else:
        rows, form = draw.choice([LOG, LOG, WIDE, BARE, LONG, LABELLED]), draw.choice([*FORMATS, "csv", "csv", "jsonl"])
        if form == "jsonl" and draw.random() < 0.7:
            rows = [row | {draw.choice(list(row)): draw.choice(VALUES)} if draw.random() < 0.3 else row for row in rows]
            return write(folder / "sample.jsonl", rows), "propensity" in rows[0]
        if form == "xlsx" and draw.random() < 0.7:
            return _with_damaged_sheet(write(folder / "sample.xlsx", rows), draw), rows is LOG
        content = write(folder / f"sample.{form}", rows, delimiter=draw.choice(",;\t|")).read_bytes()
        path.write_bytes(with_damage(gzip.compress(content, mtime=0) if draw.random() < 0.05 else content, draw))
        return path, rows is LOG
    return path, True


def _read_as_events(path):
    parser = EventParser(CAMPAIGN)
    with path.open("rb") as file:
        try:
            lines = list(json_lines(file))
        except ValueError:
            return
    for _, line in lines:
        with suppress(BadEventError):
            parser.context(line)


def fuzz(seed, folder):
    """Returns whether the file was read."""
    draw = random.Random(seed)
    path, is_log = _sample(folder, draw)
    _read_as_events(path)
    reading = Reading(path, skip_bad=True)
    try:
        if is_log:
            flags = draw.choice([{}, {}, {}, {"ignored": ["x"]}, {"costs": ["usd=x"]}, {"unrated": True}])
            log = reading.log(**flags, propensity=draw.choice([None] * 5 + ["0.5"]))
            LogOverview(log.rounds(), path)
            export(log, folder / "out", draw.choice(["jsonl", "csv", "parquet", "dsjson"]))
            list(log.rounds(_ExampleBuilder(CAMPAIGN, log).check))
        else:
            list(reading.table(reading.drafted() if draw.random() < 0.5 else CAMPAIGN).rows())
    except FileError:
        return False
    return True


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    read, failed = 0, []
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                read += fuzz(seed, Path(scratch))
            except Exception as error:
                if count == 1:
                    raise
                failed.append(seed)
                print(f"seed {seed}: {error!r:.200}")
    print(f"{read:,} files were read, {count - read - len(failed):,} refused, and {len(failed):,} raised an error.")
    sys.exit(bool(failed))
