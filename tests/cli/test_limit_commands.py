"""`check`, `control` and `status` on a campaign with limits."""

import json
import re

import pytest

from support.processes import eventually, satchel

CAMPAIGN = """
name = "gateway"
horizon = 100
[budgets]
usd = 1000
[limits.all]
resource = "usd"
amount = 900
[limits.tenants]
resource = "usd"
per = "tenant"
amount = 100
amounts = { acme = 400 }
[actions.a]
cost = { usd = 1 }
"""
UNSEEN = "\x1b[2J\x9b\u202e\x7f\n[red]"
LONG = "long" * 100


def lines(events):
    return "\n".join(map(json.dumps, events)).encode()


@pytest.fixture
def campaign(tmp_path):
    (path := tmp_path / "gateway.toml").write_text(CAMPAIGN)
    return path


def test_check_describes_limits_and_the_events_that_would_surprise(campaign, tmp_path):
    campaign.write_text(CAMPAIGN + '[limits.tiny]\nresource = "usd"\namount = 0.5\nperiod = "hourly"')
    contexts = [
        {"id": 1, "features": {"tenant": "acme"}, "actions": [{"id": "a", "max_cost": {"usd": 3}}]},
        {"id": 2, "actions": [{"id": "a", "features": {"tenant": "acme"}}]},
        {"id": 3, "actions": [{"id": "a", "cost": {"usd": 0}}]},
        {"id": 4, "features": {"Tenant": "acme"}},
        {"id": 5, "actions": [{"id": "a", "max_cots": {"usd": 3}}]},
        {"id": 6, "actions": [{"id": "a", "max_cost": {"eur": 3}}]},
    ]
    outcomes = [{"id": 1, "cancelled": True}, {"id": 2, "canceled": True}, {"id": 3, "cancelled": "perhaps"}]
    (tmp_path / "c").write_bytes(lines(contexts))
    (tmp_path / "o").write_bytes(lines(outcomes))
    process = satchel("check", campaign, "--contexts", tmp_path / "c", "--outcomes", tmp_path / "o")
    for text in (
        "limit tenants: 100 usd for each tenant, over the horizon; but 'acme' 400",
        "limit tiny: 0.5 usd, every 1h (UTC)",
        "warning: limits.tiny: an action needs 1 usd",
        "4 of 6 contexts are valid",
        "3 of 3 outcomes are valid",
    ):
        assert text in process.stdout
    for pattern in (
        "limits.tenants: 1 of the contexts lack the feature 'tenant'",
        "line 5: actions.*max_cots",
        "line 6: actions.*unknown resource 'eur'",
        "line 2: warning: .*did you mean 'cancelled'",
        "line 3: warning: cancelled: 'perhaps' is ignored",
    ):
        assert re.search(pattern, process.stderr)


def test_control_changes_any_keys_amount_and_status_shows_the_fullest_first(campaign, start, tmp_path):
    bus = ("--bus", tmp_path / "bus.db")
    keys = ["acme", "a=b c", "-x", "", UNSEEN, LONG, "other"]
    contexts = [{"id": n, "features": {"tenant": key}} for n, key in enumerate(keys * 10)]
    satchel("send", campaign, "contexts", *bus, stdin=lines(contexts))
    service = start(campaign, *bus).ready()
    eventually(lambda: service.metric("satchel_decisions_total") == len(contexts))

    def control(*words):
        process = satchel("control", campaign, *bus, "--", "limit", *words)
        return process.stdout + process.stderr

    assert (
        control("tenants", "200", "acme=Default", "a=b c=50", "-x=60", "=70", f"{UNSEEN}=0", f"{LONG}=80")
        == "Applied.\n"
    )
    assert control("all", "800") == "Applied.\n"
    assert "did you mean 'tenants'" in control("tenant", "acme=1")
    assert "give it a number and no keys" in control("all", "acme=1")
    campaign.write_text(CAMPAIGN + '[limits.new]\nresource = "usd"\namount = 5')
    assert "the worker refused it (limits: unknown limit 'new'" in control("new", "7")
    service.stop()

    printed, shown = satchel("status", campaign, *bus, "--json").stdout, satchel("status", campaign, *bus).stdout
    status = json.loads(printed)
    amounts = {(each["key"] or "")[:20]: each["amount"] for each in status["limits"] if each["limit"] == "tenants"}
    assert amounts == {"acme": 200, "other": 200, "a=b c": 50, "-x": 60, "": 70, UNSEEN: 0, LONG[:20]: 80}
    first, *rest = status["limits"]
    shares = [each["spent"] / each["amount"] for each in rest]
    assert (first["key"], shares) == (UNSEEN, sorted(shares, reverse=True))
    assert status["limit_totals"]["all"]["amount"] == 800
    assert re.search(rf"tenants +7 +1 +1 +660 +{status['spent']['usd']:g} +0", shown)
    assert shown.index("'\\x1b[2J") < shown.index("a=b c") < shown.index("other")
    assert "(no key)" in shown
    assert (printed + shown).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["acme=250"], "write `budget"),
        (["tenants", "acme"], "'acme' is not an amount"),
        (["tenants", "acme=+5"], "and not the change"),
        (["tenants", "acme=nan"], "'nan' is not an amount"),
        (["tenants", "7", "250"], "write KEY=AMOUNT"),
    ],
)
def test_control_refuses_a_slip_before_it_connects(campaign, words, message):
    process = satchel("control", campaign, "limit", *words)
    assert (process.returncode, message in process.stderr) == (1, True)
