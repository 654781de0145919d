import json
import sqlite3
from contextlib import closing

import pytest

import satchel as library
from support.processes import eventually, satchel

CAMPAIGN = """
name = "shop"
horizon = 600
max_age = "1h"
[budgets]
usd = {budget}
[actions.a]
max_cost = {{ usd = 1 }}
[actions.b]
cost = {{ usd = 0.5 }}
"""
CONTEXTS = [{"id": n, "features": {"x": n % 7}, **({"time": 1} if n == 50 else {})} for n in range(600)]
OUTCOMES = [{"id": n, "reward": n % 7 / 6, "cost": {"usd": 0.4}, "final": True} for n in range(600)]


def lines(events):
    return "\n".join(map(json.dumps, events)).encode()


def write_campaign(folder, budget=150, extra=""):
    path = folder / f"shop-{budget}.toml"
    path.write_text(CAMPAIGN.format(budget=budget) + extra)
    return path


@pytest.fixture
def run(start, tmp_path):
    """A campaign and its bus, after a run with a crash and a solve in it."""
    campaign, bus = write_campaign(tmp_path), ("--bus", tmp_path / "bus.db")
    for version, part in enumerate((slice(0, 200), slice(200, 600))):
        satchel("send", campaign, "contexts", *bus, stdin=lines(CONTEXTS[part]))
        service = start(campaign, *bus).ready()
        acted = {
            int(d["id"])
            for d in map(json.loads, satchel("tail", campaign, *bus).stdout.splitlines())
            if d["action"] != "none"
        }
        satchel("send", campaign, "outcomes", *bus, stdin=lines(o for o in OUTCOMES[part] if o["id"] in acted))
        eventually(lambda service=service, version=version: service.metric("satchel_policy_version") > version)
        service.kill()
    # A commit that the kill cut off can still surface when SQLite recovers its log, until the next write settles it.
    with closing(sqlite3.connect(bus[1])) as db:
        db.execute(f"PRAGMA user_version = {db.execute('PRAGMA user_version').fetchone()[0]}")
    return campaign, bus


def test_a_run_replays_from_its_bus_or_a_file_and_a_change_is_summarised(run, tmp_path):
    campaign, bus = run
    recording = tmp_path / "run.satchel"

    def records():
        with closing(sqlite3.connect(bus[1])) as db:
            return db.execute("SELECT * FROM records").fetchall()

    before = records()
    same = "Replayed 600 decisions.\nNone differs from the recording.\n"
    assert satchel("replay", campaign, *bus).stdout.startswith(same)
    satchel("record", campaign, recording, *bus)
    process = satchel("replay", campaign, recording, "--out", tmp_path / "again.jsonl")
    assert (process.returncode, process.stdout.startswith(same)) == (0, True)
    assert (tmp_path / "again.jsonl").read_text() == satchel("tail", campaign, *bus).stdout
    assert (
        satchel("replay", campaign, *bus, "--plain").stdout == satchel("replay", campaign, *bus, "--plain").stdout != ""
    )
    assert records() == before

    tighter = write_campaign(tmp_path, 40)
    process = satchel("replay", tighter, recording)
    result = library.replay(tighter, recording)
    assert (process.returncode, "The first that differs is round 0, id '0'" in process.stdout) == (1, True)
    assert f"b -> none: {result.changes['b', 'none']}" in process.stdout
    assert not result.by_another_build
    assert "Another build" not in process.stdout
    assert result.status.spent["usd"] <= 40 < result.recorded_status.spent["usd"]

    assert (
        "replay the plain contexts" in satchel("replay", write_campaign(tmp_path, 1, "[actions.c]"), recording).stderr
    )
    recording.write_bytes(recording.read_bytes()[:-9])
    assert "cut short" in satchel("replay", campaign, recording).stderr


def test_plain_files_and_events_give_the_same_result_every_time(tmp_path):
    campaign = write_campaign(tmp_path)
    (tmp_path / "c.jsonl").write_bytes(lines(CONTEXTS) + b"\noops\n")
    (tmp_path / "o.jsonl").write_text(lines([*OUTCOMES, {"id": "stray"}]).decode(), encoding="utf-16")
    from_files = library.replay(
        campaign, contexts=tmp_path / "c.jsonl", outcomes=tmp_path / "o.jsonl", seed=3, delay=40
    )
    from_events = library.replay(campaign, contexts=CONTEXTS, outcomes=OUTCOMES, seed=3, delay=40)
    assert (from_files.decisions, from_files.status) == (from_events.decisions, from_events.status)
    assert [cause.split(": ")[0][-17:] for cause in from_files.refused] == ["c.jsonl, line 601", "o.jsonl, line 601"]
    status = from_files.status
    assert (status.rounds, status.open_windows) == (600, 0)
    assert status.policy > 5
    assert 140 < status.spent["usd"] <= 150


def test_dead_letters_can_be_corrected_and_sent_again(start, tmp_path):
    campaign, bus = write_campaign(tmp_path), ("--bus", tmp_path / "bus.db")
    satchel("send", campaign, "contexts", *bus, stdin=b'{"id": 1, "actions": ["A"]}\nhopeless')
    service = start(campaign, *bus).ready()
    dead_letters = satchel("tail", campaign, "dead-letters", *bus).stdout
    process = satchel("resend", campaign, *bus, stdin=dead_letters.replace('\\"A\\"', '\\"a\\"').encode())
    assert process.returncode == 1
    assert "Sent 1 to shop.contexts" in process.stderr
    assert "line 2: the event is not JSON" in process.stderr
    eventually(lambda: service.metric("satchel_decisions_total") == 1)
    assert "is not a dead letter" in satchel("resend", campaign, *bus, stdin=b'{"id": 1}').stderr


def test_plain_events_under_a_period_need_their_times(tmp_path):
    campaign = write_campaign(tmp_path, 50)
    campaign.write_text(campaign.read_text().replace("horizon = 600", 'period = "5min"'))
    with pytest.raises(ValueError, match="'0' has no time"):
        library.replay(campaign, contexts=CONTEXTS)
    (tmp_path / "c.jsonl").write_bytes(lines(context | {"time": context["id"]} for context in CONTEXTS))
    (tmp_path / "o.jsonl").write_bytes(lines(OUTCOMES))
    process = satchel("replay", campaign, "--contexts", tmp_path / "c.jsonl", "--outcomes", tmp_path / "o.jsonl")
    assert 60 < float(process.stdout.rpartition("spent usd: ")[2]) <= 100  # of both periods
