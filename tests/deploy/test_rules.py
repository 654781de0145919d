"""The rules under `promtool test rules`. Each story is a campaign of two workers, healthy but for one thing.

A series is a function of the minute, and None is a missing sample.
"""

import json
import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
RULES = [ROOT / "deploy/rules/totals.yml", ROOT / "deploy/rules/alerts.yml"]
[GROUP] = yaml.safe_load(RULES[1].read_text())["groups"]
MINUTES, STEP = 30, 0.25
USD, LARGE, CONTEXTS = ',resource="usd"', ',action="large"', ',topic="contexts"'

# Of one shard with a long life behind it, which is what would show as a spike.
OWN = {
    "shards": lambda t: 1,
    "budget_spent" + USD: lambda t: 200 + t,
    "budget_previous_spent" + USD: lambda t: 240 + t / 10,
    "budget_overruns_total" + USD: lambda t: 7,
    "decisions_total" + LARGE: lambda t: 1e9 + 600 * t,
    "outcomes_total": lambda t: 1e9 + 600 * t,
}
WHOLE = {
    "budget_limit" + USD: lambda t: 500,
    "budget_even_pace" + USD: lambda t: 399 + 2 * t,
    "budget_burn_ratio" + USD: lambda t: 1,
    "paused": lambda t: 0,
    "learner_up": lambda t: 1,
}
PROCESS = {
    "consumer_lag" + CONTEXTS: lambda t: 3,
    "dead_letters_total" + CONTEXTS: lambda t: 4,
    "solve_failures_total": lambda t: 1,
    "solve_duration_seconds_count": lambda t: t // 5,
    "last_progress_timestamp_seconds": lambda t: 60 * t,
}


def story(first=None, both=None, holding=lambda t: (1, 1)):
    """`first` and `both` replace series of those workers. `holding` gives each one's shards, or None if it is down."""

    def series(worker, name, value):
        def sample(t):
            if (held := holding(t)[worker]) is None or value(t) is None:
                return None
            return (held * value(t) if held or name == "shards" else None) if name in OWN else value(t)

        return sample

    workers = [OWN | PROCESS | WHOLE | (both or {}) | (first or {}), OWN | PROCESS | (both or {})]
    return {(n, name): series(n, name, value) for n, own in enumerate(workers) for name, value in own.items()}


def phases(*changes):
    """From each minute on, its holding."""
    return lambda t: next((held for since, held in reversed(changes) if t >= since), (1, 1))


def swap():
    """The second worker is replaced and the two shards change places, which the first shows a scrape too soon."""
    name = "decisions_total" + LARGE
    before = story({name: lambda t: (1e9 if t < 9.75 else 2e9) + 600 * t}, {name: lambda t: 2e9 + 600 * t})
    leaves = {key: lambda t, v=v: v(t) if t < 10 else None for key, v in before.items() if key[0] == 1}
    comes = {(2, name): lambda t, v=v: v(t) if t >= 10 else None for name, v in (OWN | PROCESS).items()}
    return before | leaves | comes


PAUSED = {"paused": lambda t: 1}
FAST = {"budget_burn_ratio" + USD: lambda t: 2}
UNSPENT = {"budget_spent" + USD: lambda t: 50}
UNHEARD = {"outcomes_total": lambda t: 1e9}
RENEWING = {
    "budget_spent" + USD: lambda t: 200 + t if t < 10 else t - 10,
    "budget_even_pace" + USD: lambda t: 399 + 2 * t if t < 10 else 2 * (t - 10),
}
# The first is joined, is doubled for a scrape, and later takes over from the second, which dies.
HANDOVERS = phases((0, (2, 0)), (8, (2, 1)), (8.25, (1, 0)), (8.75, (1, 1)), (18, (1, None)), (20.5, (2, None)))

QUIET = {
    "healthy": story(),
    "handovers": story(holding=HANDOVERS),
    "swap": swap(),
    "restart": story(holding=phases((10, (None, None)), (11, (0, 0)), (11.5, (1, 1)))),
    "renewal": story(RENEWING, {"budget_spent" + USD: lambda t: 200 + t if t < 10.25 else t - 10}),
    "brief-burn": story({"budget_burn_ratio" + USD: lambda t: 3 if 5 < t < 15 else 1}),
    "catching-up": story(FAST, {"budget_spent" + USD: lambda t: 170 + 2 * t if t < 25 else 195 + t}),
    "paused-fast": story(FAST | PAUSED),
    "paused-unspent": story(PAUSED, UNSPENT),
    "paused-unheard": story(PAUSED, UNHEARD),
    "spent-exactly": story(both={"budget_spent" + USD: lambda t: 250}),
    "no-traffic": story(both=UNHEARD | {"decisions_total" + LARGE: lambda t: 1e9}),
    "only-none": story(
        both=UNHEARD | {"decisions_total" + LARGE: lambda t: 1e9, 'decisions_total,action="none"': lambda t: 600 * t}
    ),
    "one-bad-solve": story({"solve_failures_total": lambda t: int(t > 12)}),
    "busy": story({"consumer_lag" + CONTEXTS: lambda t: 150}),
}
FIRING = {
    "fast": ("BurningFast", story(FAST)),
    "unspent": ("Underspending", story(both=UNSPENT)),
    "over": ("OverBudget", story(PAUSED, {"budget_spent" + USD: lambda t: 250.01})),
    "over-late": ("OverBudget", story(both={"budget_previous_spent" + USD: lambda t: 249 + 2 * (t > 20)})),
    "overrun": ("Overruns", story({"budget_overruns_total" + USD: lambda t: 7 + (t > 10)})),
    "overrun-in-a-move": (
        "Overruns",
        story(both={"budget_overruns_total" + USD: lambda t: 7 + (t > 8.5)}, holding=HANDOVERS),
    ),
    "unheard": ("OutcomesStopped", story(both=UNHEARD)),
    "some-bad-solves": ("SolvesFailing", story({"solve_failures_total": lambda t: t // 4})),
    "only-bad-solves": (
        "SolvesFailing",
        story({"solve_failures_total": lambda t: int(t > 12)}, {"solve_duration_seconds_count": lambda t: 9}),
    ),
    "no-learner": ("NoLearner", story({"learner_up": lambda t: 0})),
    "behind": ("Lagging", story({"consumer_lag" + CONTEXTS: lambda t: 5000})),
    "letters": ("DeadLetters", story({"dead_letters_total" + CONTEXTS: lambda t: 4 + (t > 10)})),
    "stuck": ("Stalled", story({"last_progress_timestamp_seconds": lambda t: 60 * min(t, 10)})),
    "gone": ("NoWorker", story(holding=phases((10, (None, None))))),
    "no-broker": ("NoWorker", story({"learner_up": lambda t: 0}, holding=lambda t: (0, 0))),
    "half-served": ("ShardsUnserved", story(holding=phases((10, (1, 0)), (27, (1, 1))))),
    "restless": ("ShardsMoving", story(holding=lambda t: (2, 0) if t % 2 < 1 else (1, 1))),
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


def test_each_alert_fires_in_its_story_alone_and_moves_make_no_spikes(promtool, tmp_path):
    stories = QUIET | {campaign: series for campaign, (_, series) in FIRING.items()}
    ever_fired = 'group by (campaign, alertname) (last_over_time(ALERTS{alertstate="firing"}[1h]))'
    fired = {f'{{campaign="{campaign}",alertname="Satchel{alert}"}}': 1 for campaign, (alert, _) in FIRING.items()}
    checks = [expect(ever_fired, fired)]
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
    watched = [line for campaign, series in stories.items() for line in input_series(campaign, series)]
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


def test_every_alert_has_a_story_a_severity_a_summary_and_a_runbook_entry():
    told = {f"Satchel{alert}" for alert, _ in FIRING.values()} | {"SatchelNotScraped"}
    entries = set(re.findall(r"^### (\w+)$", (ROOT / "docs/how-to/runbook.md").read_text(), re.MULTILINE))
    assert {rule["alert"] for rule in GROUP["rules"]} == told == entries
    for rule in GROUP["rules"]:
        assert rule["labels"]["severity"] in ("info", "warning", "critical")
        assert rule["annotations"]["summary"]
        assert rule["annotations"]["runbook"] == f"docs/how-to/runbook.md#{rule['alert'].lower()}"


def test_prometheus_accepts_the_configs_and_the_rules(promtool):
    promtool("check", "config", ROOT / "deploy/prometheus.yml", ROOT / "deploy/compose/prometheus.yml")
    promtool("check", "rules", "--lint-fatal", *RULES)
