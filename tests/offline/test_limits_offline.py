"""The offline tools on a run with limits, costs by the request, an edit and cancellations."""

import html
import json
import re

import numpy as np
import pytest

import satchel as library
from benchmarks.logs import open_log
from satchel.learning.problem.context import ActionCosts
from satchel.offline.evaluation.cross_fit import CrossFittedModels
from satchel.offline.evaluation.evaluator import evaluate
from satchel.offline.evaluation.overview import LogOverview
from satchel.offline.logs.writer import export
from satchel.offline.simulation.baselines import Offer, UnpacedBaseline, best_blind_mix
from satchel.offline.simulation.caps import Caps, fitted_to
from satchel.offline.warm_start import warm_start
from support.campaigns import campaign
from support.processes import Running, eventually, satchel

CAMPAIGN = """
name = "shop"
horizon = 400
[budgets]
usd = 1e4
[limits.tenants]
resource = "usd"
per = "tenant"
amount = {amount}
[actions.fixed]
cost = {{ usd = {price} }}
[actions.sized]
max_cost = {{ usd = 1 }}
"""
MARKUP = "<script>\x1b"
TENANTS = {"tenants": {"resource": "usd", "per": "tenant", "amount": 3, "amounts": {"7": 1}}}


def bound(number):
    return 1 + int(number) % 5


def context(number):
    features = {"tenant": ["acme", "acme", MARKUP][number % 3]}
    return {
        "id": number,
        "features": features,
        "actions": ["fixed", {"id": "sized", "max_cost": {"usd": bound(number)}}],
    }


def outcome(decision):
    number = int(decision["id"])
    if number % 10 == 0:
        return {"id": number, "cancelled": True}
    cost = {"usd": bound(number) / 2} if decision["action"] == "sized" else {}
    return {"id": number, "reward": 1, "cost": cost, "final": True}


def write_campaign(path, amount=500, price=2):
    path.write_text(CAMPAIGN.format(amount=amount, price=price))
    return path


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Halfway, the price of `fixed` goes from 1 to 2 and one tenant's amount is changed."""
    folder = tmp_path_factory.mktemp("run")
    path, bus = folder / "shop.toml", ("--bus", folder / "bus.db")

    def send(topic, events):
        satchel("send", path, topic, *bus, stdin="\n".join(map(json.dumps, events)).encode())

    for price, first in ((1, 0), (2, 200)):
        write_campaign(path, price=price)
        send("contexts", map(context, range(first, first + 200)))
        service = Running(folder / f"{price}.log", path, *bus)
        try:
            service.ready()
            eventually(lambda service=service, first=first: service.metric("satchel_decisions_total") == first + 200)
            decisions = map(json.loads, satchel("tail", path, *bus, "-n", 200).stdout.splitlines())
            send("outcomes", (outcome(decision) for decision in decisions if decision["action"] != "none"))
            if not first:
                satchel("control", path, "limit", "tenants", f"{MARKUP}=400", *bus)
            eventually(lambda service=service: service.metric("satchel_open_windows") == 0)
        finally:
            service.kill()
    satchel("record", path, folder / "recording", *bus)
    (folder / "history").write_text(satchel("tail", path, "history", *bus).stdout)
    return folder


def history(run):
    return list(map(json.loads, (run / "history").read_text().splitlines()))


def spent_by(run, key):
    return sum(e["outcome"]["cost"].get("usd", 0) for e in history(run) if e.get("accounts") == {"tenants": key})


def test_the_run_replays_exactly(run):
    result = library.replay(run / "shop.toml", run / "recording")
    assert (len(result.decisions), result.first_difference) == (400, None)
    assert result.status.cancelled > 20
    assert result.status.limits == result.recorded_status.limits
    assert {each.key: (each.amount, each.spent) for each in result.status.limits} == {
        "acme": (500, spent_by(run, "acme")),
        MARKUP: (400, spent_by(run, MARKUP)),
    }


def test_a_replay_tells_what_another_limit_would_have_done(run, tmp_path):
    tighter = write_campaign(tmp_path / "tighter.toml", amount=40)
    result = library.replay(tighter, run / "recording")
    [acme] = [each for each in result.status.limits if each.key == "acme"]
    assert 20 < acme.spent <= acme.amount == 40 < spent_by(run, "acme") / 2
    assert re.search(
        r"limit tenants: .* [1-9]\d* times \(recorded", satchel("replay", tighter, run / "recording").stdout
    )

    added = write_campaign(tmp_path / "added.toml")
    added.write_text(added.read_text() + '[limits.all]\nresource = "usd"\namount = 50')
    assert 25 < library.replay(added, run / "recording").status.spent["usd"] <= 50
    with pytest.raises(ValueError, match="its last form, apart from the limits"):
        library.replay(write_campaign(tmp_path / "dearer.toml", price=3), run / "recording")


def test_plain_events_need_times_for_a_limits_period_and_keep_their_own_costs():
    hourly = campaign(limits={"hourly": {"resource": "usd", "amount": 50, "period": "1h"}})
    with pytest.raises(ValueError, match="has no time"):
        library.replay(hourly, contexts=[{"id": 1}])
    contexts = [{"id": n, "time": 5, "actions": [{"id": "a", "cost": {"usd": 7}}]} for n in range(3)]
    status = library.replay(hourly, contexts=contexts, outcomes=[{"id": 0, "cancelled": True}], seed=1).status
    assert (status.decisions["a"], status.cancelled, status.total_spent) == (3, 1, {"usd": 14})


def test_the_report_lists_the_fullest_accounts_and_keys_stay_text(run, tmp_path):
    satchel("report", run / "shop.toml", run / "history", "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert ("<script" in page, "\x1b" in page) == (False, False)
    rows = [list(map(html.unescape, re.findall("<td>(.*?)</td>", row))) for row in page.split("<tr>")]
    acme, other = spent_by(run, "acme"), spent_by(run, MARKUP)
    assert [row for row in rows if row[:1] == ["tenants"]] == [
        ["tenants", "usd", "2", f"{acme + other:g}", f"{acme / 500:.1%}"],
        ["tenants", "acme", "", "500", f"{acme:g}", f"{acme / 500:.1%}"],
        ["tenants", repr(MARKUP), "", "500", f"{other:g}", f"{other / 500:.1%}"],
    ]


def test_cancelled_rounds_are_left_out_and_counted(run, tmp_path):
    cancelled = sum(event["outcome"]["closed_by"] == "cancelled" for event in history(run))
    process = satchel("export", run / "history", tmp_path / "log.csv")
    assert (process.stderr, f"Wrote {400 - cancelled} rounds" in process.stdout) == (
        f"Left out {cancelled} cancelled rounds.\n",
        True,
    )
    result = evaluate(open_log(run / "history"), "sized")
    assert (result["rounds"], result["cancelled"], result["dr"]["value"]) == (
        400 - cancelled,
        cancelled,
        pytest.approx(1, abs=0.05),
    )


@pytest.mark.parametrize("file_format", [None, "jsonl", "csv", "parquet", "dsjson"])
def test_an_import_keeps_each_rounds_own_terms_even_through_an_export(run, tmp_path, file_format):
    path = run / "history"
    if file_format:
        export(open_log(path), path := tmp_path / "log", file_format)
    agent, _ = warm_start(library.Campaign.load(run / "shop.toml"), open_log(path), 0)
    fixed, sized = ([each for each in agent._learner.state.training.kept if each.action == index] for index in (0, 1))
    assert {example.declared.cost["usd"] for example in fixed} == {1, 2}
    assert len(sized) > 20
    for example in sized:
        event = json.loads(example.context)
        assert int(event["id"]) % 10
        assert example.declared == ActionCosts(max_cost={"usd": bound(event["id"])})
        assert {"id": "sized", "max_cost": {"usd": bound(event["id"])}} in event["actions"]


def test_an_import_guesses_a_cost_from_the_rounds_bound_and_never_where_a_ledger_charged_nothing(tmp_path):
    logged = {"action": "a", "propensity": 1, "reward": 1, "actions": [{"id": "A", "max_cost": {"USD": 8}}]}
    events = [logged, logged | {"action_terms": {"max_cost": {"usd": 8}}}]
    (tmp_path / "log").write_text("\n".join(map(json.dumps, events)))
    examples = warm_start(campaign(), open_log(tmp_path / "log"), 0)[0]._learner.state.training.kept
    assert [(each.cost, each.declared.max_cost) for each in examples] == [({"usd": 4}, {"usd": 8}), ({}, {"usd": 8})]


def test_evaluates_models_forecast_a_cost_from_the_rounds_bound(run):
    rounds = list(open_log(run / "history").rounds())
    overview = LogOverview(rounds, "history")
    costs = CrossFittedModels(overview).forecast(0, rounds)[1, overview.actions.index("sized")]
    assert costs == pytest.approx([bound(logged.id) / 2 for logged in rounds], rel=0.1)


def test_a_limit_keeps_its_rate_over_a_table():
    limits = {"daily": {"resource": "usd", "amount": 10, "period": "1d"}} | TENANTS
    weekly = fitted_to(campaign(horizon=None, period="1w", limits=limits), 100, 2)
    assert (weekly.budgets["usd"], weekly.limits["daily"].amount, weekly.limits["tenants"].amount) == (2000, 70, 3)
    tenth = fitted_to(campaign(limits=limits), 100, 1).limits
    assert (tenth["daily"].amount, tenth["tenants"].amounts) == (10, {"7": 0.1})


@pytest.mark.parametrize(("overall", "reward"), [(100, 4), (2, 2)])
def test_the_baselines_keep_every_account(overall, reward):
    caps = Caps(campaign(limits=TENANTS | {"all": {"resource": "usd", "amount": overall}}))
    keys = [caps.keys_of({"tenant": tenant}) for tenant in [7.0] * 5 + ["acme"] * 5]
    always = UnpacedBaseline(caps, 2, lambda _: 0)
    for own in keys:
        always.play(Offer({"a": 0}, [[1, 1]], [own]))
    assert always.totals == [reward, reward]
    assert best_blind_mix({key: np.full((1, 2), 5.0) for key in keys}, caps) == pytest.approx([reward, reward])


def test_a_campaign_with_only_a_limit_is_simulated(tmp_path):
    (tmp_path / "t.csv").write_text("tenant,reward_a\n" + "big,1\nbig,1\nbig,1\nsmall,1\n" * 100)
    (tmp_path / "t.toml").write_text(
        'name = "t"\n[limits.tenants]\nresource = "usd"\nper = "tenant"\namount = 150\nperiod = "1d"\n'
        "[actions.a]\ncost = { usd = 1 }"
    )
    policies = json.loads(satchel("simulate", "t.toml", "t.csv", "--json", cwd=tmp_path).stdout)["policies"]
    assert 220 < policies.pop("Satchel")["spent"]["usd"] <= 250
    assert [policy["spent"]["usd"] for policy in policies.values()] == pytest.approx([250] * 3)
    assert "<td>big</td>" in (tmp_path / "report.html").read_text()
    process = satchel("simulate", "t.toml", "t.csv", "--ignore", "tenant", cwd=tmp_path)
    assert "all rows share one account" in process.stderr
    assert "150 usd for each tenant over the whole table, which stands for 1d" in process.stdout
