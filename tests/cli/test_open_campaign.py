"""The commands on a run with open actions, must_act, unknown rewards and dropped contexts."""

import json
import re

import pytest

import satchel as library
from support.processes import Running, eventually, satchel

CAMPAIGN = """
name = "ads"
horizon = 1000
open_actions = true
must_act = true
default_reward = "unknown"
max_open_bytes = 1_000_000
[budgets]
usd = 500
[limits.sellers]
resource = "usd"
per = "seller"
amount = 100
[actions.house]
"""
ROUNDS = 400


def lines(events):
    return "\n".join(map(json.dumps, events)).encode()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The campaign, its bus and its history, after made-up traffic and then a burst of large contexts."""
    folder = tmp_path_factory.mktemp("run")
    (campaign := folder / "ads.toml").write_text(CAMPAIGN)
    bus = "--bus", folder / "bus.db"
    service = Running(folder / "log", campaign, *bus)
    try:
        service.ready()
        assert satchel("traffic", campaign, *bus, "--rate", 1000, "--rounds", ROUNDS - 20, timeout=60).returncode == 0
        burst = ({"id": number, "features": {"prompt": "some words" * 10_000}} for number in range(20))
        satchel("send", campaign, "contexts", *bus, stdin=lines(burst))
        eventually(lambda: service.metric("satchel_decisions_total") == ROUNDS)
        satchel("send", campaign, "outcomes", *bus, stdin=lines({"id": n, "final": True} for n in range(20)))
        eventually(lambda: service.metric("satchel_open_windows") == 0)
        service.stop()
    finally:
        service.kill()
    history = list(map(json.loads, satchel("tail", campaign, "history", *bus).stdout.splitlines()))
    return campaign, bus, history


def counts(history):
    """The rounds that are unrated, and those whose context was dropped."""
    return sum(each["outcome"]["reward"] is None for each in history), sum(
        "context_dropped" in each for each in history
    )


def test_made_up_traffic_offers_items_and_rates_few_and_status_counts_the_rest(run):
    campaign, bus, history = run
    unrated, dropped = counts(history)
    assert (len(history), 0.6 * ROUNDS < unrated < 0.95 * ROUNDS, 10 < dropped <= 20) == (ROUNDS, True, True)
    assert len({each["decision"]["action"] for each in history}) > 20
    shown = satchel("status", campaign, *bus).stdout
    assert re.search(r"decisions: .*\(open\) \d\d+, none 0", shown)
    assert f"leaves out: {unrated}\n" in shown
    assert f"dropped their context: {dropped}\n" in shown
    assert "owner-" in shown


def test_the_history_is_exported_imported_and_evaluated(run, tmp_path):
    campaign, bus, history = run
    kept = [each for each in history if "context_dropped" not in each]
    left_out = f"Left out {ROUNDS - len(kept)} rounds whose context was dropped"
    satchel("export", campaign, tmp_path / "log.jsonl", *bus)  # it has every round, so that its sums are the ledger's
    exported = map(json.loads, (tmp_path / "log.jsonl").read_text().splitlines())
    assert [each["reward"] for each in exported] == [each["outcome"]["reward"] for each in history]
    imported = satchel("import", campaign, campaign, *bus, "--out", tmp_path / "start")
    assert (left_out in imported.stderr, f"from {len(kept)} rounds" in imported.stdout) == (True, True)
    result = json.loads(satchel("evaluate", campaign, *bus, "--policy", tmp_path / "start", "--json").stdout)
    assert (result["rounds"], result["unrated"]) == (len(kept), counts(kept)[0])
    assert result["dropped_contexts"] == result["skipped"] == ROUNDS - len(kept)
    spent = sum(each["outcome"]["cost"].get("usd", 0) for each in kept)
    assert result["resources"]["usd"]["logged"] == pytest.approx(spent / len(kept))


def test_the_report_has_one_series_for_the_open_actions_and_counts_the_unrated(run, tmp_path):
    campaign, bus, history = run
    satchel("report", campaign, *bus, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"{ROUNDS} closed rounds, of which {counts(history)[0]} are unrated" in page
    assert ("(open)" in page, "item-" in page) == (True, False)


def test_the_run_replays_exactly_and_under_an_edit(run, tmp_path):
    campaign, bus, history = run
    satchel("record", campaign, recording := tmp_path / "run.satchel", *bus)
    same = library.replay(campaign, recording)
    assert (same.first_difference, len(same.decisions)) == (None, ROUNDS)
    assert (same.status.unrated, same.status.dropped_contexts) == counts(history)

    def replay(old, new):
        (tmp_path / "edited.toml").write_text(CAMPAIGN.replace(old, new))
        return library.replay(tmp_path / "edited.toml", recording)

    tight = replay("amount = 100", "amount = 1")
    assert set(tight.changes) <= {("(open)", "house"), ("(open)", "(open)"), ("house", "(open)")}
    assert tight.changes["(open)", "house"] > 100
    assert (tight.status.decisions["none"], tight.status.total_spent["usd"] <= 10) == (0, True)
    assert replay('default_reward = "unknown"', "").status.unrated == 0
    assert replay("must_act = true", "").first_difference.replayed.probabilities["none"] > 0
    assert (
        replay("[actions.house]", "[actions.new]\n[actions.house]").first_difference.round == ROUNDS - 20
    )  # lists no actions
    with pytest.raises(ValueError, match="open_actions: the recorded policies"):
        replay("open_actions = true", "")


def test_the_plain_events_replay(run):
    campaign, bus, _ = run
    printed = satchel("replay", campaign, *bus, "--plain").stdout
    assert re.search(
        rf"Replayed {ROUNDS} decisions.\nreward \d+, with \d+ rounds unrated; .*\(open\) .*none 0", printed
    )


def test_check_describes_the_campaign_and_what_its_contexts_offer(tmp_path):
    (campaign := tmp_path / "ads.toml").write_text(CAMPAIGN)
    priced = {"id": "ad", "max_cost": {"usd": 1}}
    offers = [[priced | {"features": {"seller": "s"}}, "house"], [priced], [priced], ["free"], []]
    contexts = [
        {"id": n, "features": {"query": f"red shoes in size {n}", "taste": [n, 1, 2]}, "actions": actions}
        for n, actions in enumerate(offers)
    ]
    (tmp_path / "c").write_bytes(lines(contexts))
    process = satchel("check", campaign, "--contexts", tmp_path / "c")
    for text in ("unknown rewards:", "must act:", "open actions:", "taste is a vector of 3", "query is prose"):
        assert text in process.stdout
    for text in (
        "2 of the contexts lack the feature 'seller'",
        "1 of the contexts offer no action",
        "1 of the contexts offer an open action with no cost",
    ):
        assert text in process.stderr
