"""The rules under `promtool test rules`. Each case is a campaign on two workers, with at most one thing wrong.

A series is a function of the minute, and None is a missing sample.
"""

import json
import re
from pathlib import Path

import yaml

from satchel.core.stuck import CAUSES

ROOT = Path(__file__).parents[2]
RULES = [ROOT / "deploy/rules/totals.yml", ROOT / "deploy/rules/alerts.yml"]
[GROUP] = yaml.safe_load(RULES[1].read_text())["groups"]
MINUTES, STEP = 30, 0.25
USD, LARGE, CONTEXTS = ',resource="usd"', ',action="large"', ',topic="contexts"'
DAILY = ',limit="daily"'

# The counters are large, as in a long-lived shard, so that mishandling a move would show as a spike.
PER_SHARD = {
    "shards": lambda t: 1,
    "budget_spent" + USD: lambda t: 200 + t,
    "budget_previous_spent" + USD: lambda t: 240 + t / 10,
    "budget_overruns_total" + USD: lambda t: 7,
    "decisions_total" + LARGE: lambda t: 1e9 + 600 * t,
    "outcomes_total": lambda t: 1e9 + 600 * t,
    "too_many_accounts_total": lambda t: 5,
    "unrated_total": lambda t: 0,
    "dropped_contexts_total": lambda t: 8,
}
CAMPAIGN_WIDE = {
    "budget_limit" + USD: lambda t: 500,
    "budget_even_pace" + USD: lambda t: 399 + 2 * t,
    "budget_burn_ratio" + USD: lambda t: 1,
    "limit_amount" + DAILY: lambda t: 100,
    "limit_spent" + DAILY: lambda t: 40,
    "limit_reserved" + DAILY: lambda t: 5,
    "limit_overspent_accounts" + DAILY: lambda t: 0,
    "paused": lambda t: 0,
    "learner_up": lambda t: 1,
    'stuck,cause="no_rewards"': lambda t: 0,
}
PER_PROCESS = {
    "consumer_lag" + CONTEXTS: lambda t: 3,
    "dead_letters_total" + CONTEXTS: lambda t: 4,
    "solve_failures_total": lambda t: 1,
    "clock_jump_timestamp_seconds": lambda t: 0,
    "solve_duration_seconds_count": lambda t: t // 5,
    "last_progress_timestamp_seconds": lambda t: 60 * t,
    'http_responses_total,code="200"': lambda t: 600 * t,
    'http_responses_total,code="503"': lambda t: t,
    'http_decide_seconds_bucket,le="0.25"': lambda t: 599 * t,
    'http_decide_seconds_bucket,le="10"': lambda t: 600 * t,
    'http_decide_seconds_bucket,le="+Inf"': lambda t: 600 * t,
}


def case(first=None, both=None, shards_held=lambda t: (1, 1)):
    """`first` replaces series of the first worker, and `both` of both workers.

    `shards_held` gives each worker's number of shards at a minute, or None if the worker is down.
    """

    def series(worker, name, value):
        def sample(t):
            if (held := shards_held(t)[worker]) is None or value(t) is None:
                return None
            if name not in PER_SHARD:
                return value(t)
            return held * value(t) if held or name == "shards" else None

        return sample

    workers = [
        PER_SHARD | PER_PROCESS | CAMPAIGN_WIDE | (both or {}) | (first or {}),
        PER_SHARD | PER_PROCESS | (both or {}),
    ]
    return {
        (n, name): series(n, name, value)
        for n, worker_series in enumerate(workers)
        for name, value in worker_series.items()
    }


def phases(*changes):
    """Each change is a minute, and the shards that the workers hold from then on."""
    return lambda t: next((held for since, held in reversed(changes) if t >= since), (1, 1))


def swap():
    """The second worker is replaced and the two shards swap workers. The first worker shows it one scrape early."""
    name = "decisions_total" + LARGE
    before = case({name: lambda t: (1e9 if t < 9.75 else 2e9) + 600 * t}, {name: lambda t: 2e9 + 600 * t})
    leaves = {key: lambda t, v=v: v(t) if t < 10 else None for key, v in before.items() if key[0] == 1}
    comes = {(2, name): lambda t, v=v: v(t) if t >= 10 else None for name, v in (PER_SHARD | PER_PROCESS).items()}
    return before | leaves | comes


PAUSED = {"paused": lambda t: 1}
FAST = {"budget_burn_ratio" + USD: lambda t: 2}
UNSPENT = {"budget_spent" + USD: lambda t: 50}
NO_OUTCOMES = {"outcomes_total": lambda t: 1e9}
FEW_ACTIONS = {"decisions_total" + LARGE: lambda t: 1e9 + 10 * t}
UNRATED = {"unrated_total": lambda t: 900 + 10 * t}
RENEWING = {
    "budget_spent" + USD: lambda t: 200 + t if t < 10 else t - 10,
    "budget_even_pace" + USD: lambda t: 399 + 2 * t if t < 10 else 2 * (t - 10),
}
# A second worker joins, and one scrape counts a shard twice. Later that worker dies, and the first takes over.
HANDOVERS = phases((0, (2, 0)), (8, (2, 1)), (8.25, (1, 0)), (8.75, (1, 1)), (18, (1, None)), (20.5, (2, None)))

QUIET = {
    "healthy": case(),
    "handovers": case(shards_held=HANDOVERS),
    "swap": swap(),
    "restart": case(shards_held=phases((10, (None, None)), (11, (0, 0)), (11.5, (1, 1)))),
    "renewal": case(RENEWING, {"budget_spent" + USD: lambda t: 200 + t if t < 10.25 else t - 10}),
    "short-burn": case({"budget_burn_ratio" + USD: lambda t: 3 if 5 < t < 15 else 1}),
    "catching-up": case(FAST, {"budget_spent" + USD: lambda t: 170 + 2 * t if t < 25 else 195 + t}),
    "paused-fast": case(FAST | PAUSED),
    "paused-unspent": case(PAUSED, UNSPENT),
    "held-back-by-a-limit": case({"limit_spent" + DAILY: lambda t: 90 if t < 5 else t - 5}, UNSPENT),
    "paused-no-outcomes": case(PAUSED, NO_OUTCOMES),
    "seldom-rated": case(both=NO_OUTCOMES | FEW_ACTIONS | UNRATED),
    "spent-exactly": case(both={"budget_spent" + USD: lambda t: 250}),
    "no-traffic": case(both=NO_OUTCOMES | {"decisions_total" + LARGE: lambda t: 1e9}),
    "only-none": case(
        both=NO_OUTCOMES
        | {"decisions_total" + LARGE: lambda t: 1e9, 'decisions_total,action="none"': lambda t: 600 * t}
    ),
    "one-bad-solve": case({"solve_failures_total": lambda t: int(t > 12)}),
    "briefly-stuck": case({'stuck,cause="no_rewards"': lambda t: int(10 < t < 17)}),
    "bad-requests": case({'http_responses_total,code="422"': lambda t: 600 * t}),
    "a-restart-turns-some-away": case({'http_responses_total,code="503"': lambda t: 300 * (t > 10)}),
    "removed": case(shards_held=phases((10, (None, None))))
    | {(0, "removed"): lambda t: int(t >= 10) if t < 15 else None},
    "upgrade": case({"standing_by": lambda t: int(10 < t < 15)}),
    "busy": case({"consumer_lag" + CONTEXTS: lambda t: 150}),
}
FIRING = {
    "fast": ("BurningFast", case(FAST)),
    "unspent": ("Underspending", case(both=UNSPENT)),
    "over": ("OverBudget", case(PAUSED, {"budget_spent" + USD: lambda t: 250.01})),
    "over-late": ("OverBudget", case(both={"budget_previous_spent" + USD: lambda t: 249 + 2 * (t > 20)})),
    "limit-over": ("LimitOverspent", case({"limit_overspent_accounts" + DAILY: lambda t: int(10 < t < 10.5)})),
    "crowded": ("TooManyAccounts", case({"too_many_accounts_total": lambda t: 5 + (t > 10)})),
    "clock-back": ("ClockJumped", case({"clock_jump_timestamp_seconds": lambda t: int(t > 20)})),
    "clock-back-at-a-start": ("ClockJumped", case({"clock_jump_timestamp_seconds": lambda t: 1})),
    "clock-ahead": ("ClockJumped", case({"last_progress_timestamp_seconds": lambda t: 60 * t + 3600})),
    "overrun": ("Overruns", case({"budget_overruns_total" + USD: lambda t: 7 + (t > 10)})),
    "overrun-in-a-move": (
        "Overruns",
        case(both={"budget_overruns_total" + USD: lambda t: 7 + (t > 8.5)}, shards_held=HANDOVERS),
    ),
    "no-outcomes": ("OutcomesStopped", case(both=NO_OUTCOMES)),
    "few-actions-no-outcomes": ("OutcomesStopped", case(both=NO_OUTCOMES | FEW_ACTIONS)),
    "never-rated": ("OutcomesStopped", case(both=NO_OUTCOMES | UNRATED)),
    "dropping": ("ContextsDropped", case({"dropped_contexts_total": lambda t: 8 + (t > 10)})),
    "some-bad-solves": ("SolvesFailing", case({"solve_failures_total": lambda t: t // 4})),
    "only-bad-solves": (
        "SolvesFailing",
        case({"solve_failures_total": lambda t: int(t > 12)}, {"solve_duration_seconds_count": lambda t: 9}),
    ),
    **{cause: ("Stuck", case({f'stuck,cause="{cause}"': lambda t: int(t > 10)})) for cause in CAUSES},
    "went_back": ("WentBack", case({'stuck,cause="went_back"': lambda t: int(t > 28)})),
    "mostly-stuck": ("Stuck", case({'stuck,cause="no_rewards"': lambda t: int(t % 4 > 1)})),
    "no-learner": ("NoLearner", case({"learner_up": lambda t: 0})),
    "no-registry": ("WaitingForSchema", case({"schema_waits": lambda t: 2})),
    "behind": ("Lagging", case({"consumer_lag" + CONTEXTS: lambda t: 5000})),
    "turned-away": ("HttpFailing", case({'http_responses_total,code="503"': lambda t: 60 * t})),
    "overloaded": ("HttpFailing", case({'http_responses_total,code="429"': lambda t: 60 * t})),
    "slow-http": ("HttpSlow", case({'http_decide_seconds_bucket,le="0.25"': lambda t: 500 * t})),
    "dead-letters": ("DeadLetters", case({"dead_letters_total" + CONTEXTS: lambda t: 4 + (t > 10)})),
    "stuck": ("Stalled", case({"last_progress_timestamp_seconds": lambda t: 60 * min(t, 10)})),
    "gone": ("NoWorker", case(shards_held=phases((10, (None, None))))),
    "put-back-and-gone": (
        "NoWorker",
        case(shards_held=phases((10, (None, None)))) | {(0, "removed"): lambda t: int(t < 3) if t < 10 else None},
    ),
    "bad-file": ("FileRefused", case({"file_refused": lambda t: int(t > 10)})),
    "half-upgraded": ("UpgradeUnfinished", case({"standing_by": lambda t: int(t > 10)})),
    "no-broker": ("NoWorker", case({"learner_up": lambda t: 0}, shards_held=lambda t: (0, 0))),
    "half-served": ("ShardsUnserved", case(shards_held=phases((10, (1, 0)), (27, (1, 1))))),
    "restless": ("ShardsMoving", case(shards_held=lambda t: (2, 0) if t % 2 < 1 else (1, 1))),
}


def input_series(campaign, series):
    for (worker, name), value in series.items():
        metric, comma, labels = name.partition(",")
        samples = (value(step * STEP) for step in range(int(MINUTES / STEP) + 1))
        yield {
            "series": f'satchel_{metric}{{campaign="{campaign}",instance="{worker}"{comma}{labels}}}',
            "values": " ".join("stale" if sample is None else str(float(sample)) for sample in samples),
        }


def expect(query, samples):
    wanted = [{"labels": labels, "value": value} for labels, value in samples.items()]
    return {"expr": query, "eval_time": f"{MINUTES}m", "exp_samples": wanted}


def test_each_alert_fires_only_in_its_case_and_shard_moves_make_no_spikes(promtool, tmp_path):
    cases = QUIET | {campaign: series for campaign, (_, series) in FIRING.items()}
    ever_fired = 'group by (campaign, alertname) (last_over_time(ALERTS{alertstate="firing"}[1h]))'
    fired = {f'{{campaign="{campaign}",alertname="Satchel{alert}"}}': 1 for campaign, (alert, _) in FIRING.items()}
    still_firing = 'group by (campaign) (ALERTS{alertname="SatchelClockJumped"})'
    recent_or_lasting = {f'{{campaign="{campaign}"}}': 1 for campaign in ("clock-back", "clock-ahead")}
    checks = [expect(ever_fired, fired), expect(still_firing, recent_or_lasting)]
    for campaign in ("healthy", "handovers", "swap", "restart", "renewal"):
        decisions = f'campaign:satchel:per_second{{campaign="{campaign}",of="decisions"}}'
        spend = f'campaign:satchel_spend:per_second{{campaign="{campaign}"}}'
        checks += [
            expect(f"round(sum(max_over_time({decisions}[1h])))", {"{}": 20}),
            # While one of the two shards is not served, half the decisions are made.
            expect(f"round(sum(min_over_time({decisions}[1h])))", {"{}": 10 if campaign == "handovers" else 20}),
            expect(f"round(60 * sum(max_over_time({spend}[1h])))", {"{}": 2}),
            expect(f"sum(min_over_time({spend}[1h])) > bool 0", {"{}": 1}),
        ]
    watched = [line for campaign, series in cases.items() for line in input_series(campaign, series)]
    tests = [
        {"interval": "15s", "input_series": watched, "promql_expr_test": checks},
        {"interval": "15s", "promql_expr_test": [expect(ever_fired, {'{alertname="SatchelNotScraped"}': 1})]},
    ]
    suite = {
        "rule_files": list(map(str, RULES)),
        "evaluation_interval": "15s",
        "group_eval_order": ["satchel-totals", "satchel-alerts"],
        "tests": tests,
    }
    (tmp_path / "suite.yml").write_text(json.dumps(suite))
    promtool("test", "rules", tmp_path / "suite.yml")


def test_every_alert_has_a_case_a_severity_a_summary_and_a_runbook_entry():
    tested = {f"Satchel{alert}" for alert, _ in FIRING.values()} | {"SatchelNotScraped"}
    entries = set(re.findall(r"^### (\w+)$", (ROOT / "docs/how-to/runbook.md").read_text(), re.MULTILINE))
    assert {rule["alert"] for rule in GROUP["rules"]} == tested == entries
    for rule in GROUP["rules"]:
        assert rule["labels"]["severity"] in ("info", "warning", "critical")
        assert rule["annotations"]["summary"]
        assert rule["annotations"]["runbook"] == f"docs/how-to/runbook.md#{rule['alert'].lower()}"


def test_the_runbook_has_an_entry_for_each_cause_of_being_stuck():
    assert tuple(re.findall(r"^#### (\w+)$", (ROOT / "docs/how-to/runbook.md").read_text(), re.MULTILINE)) == CAUSES


def test_prometheus_accepts_the_configs_and_the_rules(promtool):
    promtool("check", "config", ROOT / "deploy/prometheus.yml", ROOT / "deploy/compose/prometheus.yml")
    promtool("check", "rules", "--lint-fatal", *RULES)
