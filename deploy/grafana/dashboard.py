"""Writes the Grafana dashboard: `make dashboard`. The series named campaign:... come from rules/totals.yml.

It is in the classic format, which older Grafanas load too.
"""

import itertools
import json
import sys
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models

DATA_SOURCE = styles.DataSourceRef(type_val="prometheus", uid="${datasource}")
CAMPAIGN = 'campaign="$campaign"'
RESOURCE = "{{resource}}"
LIMIT = "{{limit}}"

Queries = dict[str, str]  # by legend


def campaign_wide(name: str, by: str = "") -> str:
    """A series for the whole campaign. One worker exports it, or briefly two while the learner moves."""
    return f"max by ({by}) (satchel_{name}{{{CAMPAIGN}}})"


def total(name: str, by: str = "") -> str:
    """A series summed over the campaign's shards."""
    return f'sum by ({by}) (campaign:satchel:settled{{{CAMPAIGN}, of="{name}"}})'


def per_second(name: str, by: str = "") -> str:
    """A counter's recorded rate. It is averaged over each step, so that a long time range skips no samples."""
    return f'sum by ({by}) (avg_over_time(campaign:satchel:per_second{{{CAMPAIGN}, of="{name}"}}[$__rate_interval]))'


def process_rate(name: str, by: str = "") -> str:
    """The rate of a counter that stays with its process when shards move."""
    return f"sum by ({by}) (rate(satchel_{name}{{{CAMPAIGN}}}[$__rate_interval]))"


def share_of_budget(amount: str) -> str:
    return f"{amount} / ({campaign_wide('budget_limit', 'resource')} > 0)"


def time_left() -> str:
    spent = f'last_over_time(campaign:satchel:settled{{{CAMPAIGN}, of="budget_spent"}}[3m])'
    rate = f"avg_over_time(campaign:satchel_spend:per_second{{{CAMPAIGN}}}[5m])"
    left = f"clamp_min({campaign_wide('budget_limit', 'resource')} - sum by (resource) ({spent}), 0)"
    return f"{left} == 0 or {left} / (sum by (resource) ({rate}) > 0)"


def _targets(queries: Queries) -> list[prometheus.Dataquery]:
    return [
        prometheus.Dataquery().ref_id(chr(ord("A") + number)).datasource(DATA_SOURCE).legend_format(legend).expr(query)
        for number, (legend, query) in enumerate(queries.items())
    ]


def stat_panel(title: str, description: str, unit: str, queries: Queries, when_empty: str = "-") -> stat.Panel:
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .datasource(DATA_SOURCE)
        .targets([target.instant() for target in _targets(queries)])
        .unit(unit)
        .no_value(when_empty)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .text_mode(styles.BigValueTextMode.VALUE_AND_NAME if RESOURCE in queries else styles.BigValueTextMode.AUTO)
        .color_mode(styles.BigValueColorMode.NONE)
        .graph_mode(styles.BigValueGraphMode.NONE)
        .span(4)
        .height(4)
    )


def graph(title: str, description: str, unit: str, queries: Queries) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).display_mode(styles.LegendDisplayMode.LIST)
    return (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(DATA_SOURCE)
        .targets([target.range() for target in _targets(queries)])
        .unit(unit)
        .legend(legend.placement(styles.LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(styles.TooltipDisplayMode.MULTI).sort(styles.SortOrder.DESCENDING))
        .show_points(styles.VisibilityMode.NEVER)
        .axis_soft_min(0)
        .span_nulls(180_000)  # milliseconds: long enough to bridge a shard's move, but not an outage
        .span(8)
        .height(8)
    )


DASHED = [models.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [8, 8]})]


def band(down_to: str) -> list[models.DynamicConfigValue]:
    return [
        models.DynamicConfigValue("custom.fillBelowTo", down_to),
        models.DynamicConfigValue("custom.fillOpacity", 15),
    ]


def all_campaigns() -> list[timeseries.Panel]:
    """This row alone ignores the chosen campaign."""
    by = "by (campaign, resource)"
    spent = f'sum {by} (campaign:satchel:settled{{of="budget_spent"}}) / (max {by} (satchel_budget_limit) > 0)'
    rate = 'sum by (campaign) (avg_over_time(campaign:satchel:per_second{of="decisions"}[$__rate_interval]))'
    firing = 'count by (campaign) (ALERTS{alertname=~"Satchel.+", alertstate="firing"})'
    alerts = f"{firing} or 0 * count by (campaign) (satchel_shards)"
    return [
        graph("Budgets used", "In this period or horizon.", "percentunit", {f"{{{{campaign}}}} {RESOURCE}": spent}),
        graph("Decisions by campaign", "Committed, by all workers.", "ops", {"{{campaign}}": rate}),
        graph("Alerts by campaign", "Those that are firing.", "short", {"{{campaign}}": alerts}),
    ]


def overview() -> list[stat.Panel]:
    firing = 'count(ALERTS{alertname=~"Satchel.+", alertstate="firing", campaign=~"$campaign|"}) or vector(0)'
    workers = {"workers": f"count(satchel_shards{{{CAMPAIGN}}})", "shards": f"sum(satchel_shards{{{CAMPAIGN}}})"}
    renewal = f"{campaign_wide('period_end_timestamp_seconds')} - time()"
    return [
        stat_panel("Alerts firing", "docs/how-to/runbook.md has an entry for each.", "none", {"alerts": firing}),
        stat_panel(
            "Paused", "Whether an operator has paused the campaign.", "bool_yes_no", {"paused": campaign_wide("paused")}
        ),
        stat_panel("Serving", "Workers, and the shards that they hold.", "none", workers, "no worker"),
        stat_panel(
            "Learner running", "Without it the last policy serves.", "bool_yes_no", {"up": campaign_wide("learner_up")}
        ),
        stat_panel(
            "Runs out in",
            "The budget, at the last five minutes' spend. A limit may run out sooner.",
            "s",
            {RESOURCE: time_left()},
            "not spending",
        ),
        stat_panel("Renews in", "Until the period ends.", "s", {"renews": renewal}, "no period"),
    ]


def lift() -> list[timeseries.Panel]:
    def relative(title: str, description: str, which: str) -> timeseries.Panel:
        def series(name: str) -> str:
            return f'max by (quantity) (satchel_{name}{{{CAMPAIGN}, quantity{which}"reward"}})'

        names = {"": "lift", " low": "lift_low", " high": "lift_high"}
        scale = f"(abs({series('baseline_mean')}) > 0)"
        queries = {"{{quantity}}" + end: f"{series(name)} / {scale}" for end, name in names.items()}
        return graph(title, description, "percentunit", queries).override_by_regexp(".* (low|high)", DASHED)

    meaning = "A round's mean, against the baseline group's, with its 95% interval. It is empty without a rollout."
    share = {"share": campaign_wide("rollout_share")}
    return [
        relative("Lift in reward", meaning, "=").override_by_name("reward high", band("reward low")),
        relative("Lift in spend", f"{meaning} Below 0 is a saving.", "!="),
        graph("Share", "Of the subjects that Satchel decides for. 0 is shadow mode.", "percentunit", share).max(1),
    ]


def budgets() -> list[timeseries.Panel]:
    spending = {
        f"{RESOURCE} spent": share_of_budget(total("budget_spent", "resource")),
        f"{RESOURCE} reserved": share_of_budget(total("budget_reserved", "resource")),
        f"{RESOURCE} even pace": share_of_budget(campaign_wide("budget_even_pace", "resource")),
    }
    burn = {RESOURCE: campaign_wide("budget_burn_ratio", "resource"), "just lasts": "vector(1)"}
    prices = {RESOURCE: campaign_wide("resource_price", "resource")}
    return [
        graph(
            "Spend against the even pace", "As shares of this period's or horizon's budget.", "percentunit", spending
        ).override_by_regexp(".* even pace", DASHED),
        graph("Burn ratio", "Recent spend over the pace that would just last.", "none", burn).override_by_name(
            "just lasts", DASHED
        ),
        graph("Prices", "The reward that one unit must earn. At 0 no campaign-wide cap binds.", "none", prices),
    ]


def limits() -> list[timeseries.Panel]:
    amount = f"({campaign_wide('limit_amount', 'limit')} > 0)"
    used = {
        f"{LIMIT} {part}": f"{campaign_wide(f'limit_{part}', 'limit')} / {amount}" for part in ("spent", "reserved")
    }
    accounts = {
        f"{LIMIT} in use": campaign_wide("limit_accounts", "limit"),
        f"{LIMIT} full": campaign_wide("limit_full_accounts", "limit"),
        f"{LIMIT} overspent": campaign_wide("limit_overspent_accounts", "limit"),
    }
    masked = {
        f"by {LIMIT}": f"max by (limit) (rate(satchel_limit_masked_total{{{CAMPAIGN}}}[$__rate_interval]))",
        "by max_accounts": per_second("too_many_accounts"),
    }
    return [
        graph("Use of the limits", "Each limit's accounts together, as a share of their amounts.", "percentunit", used),
        graph("Accounts", "In this period. `satchel status` names the fullest.", "short", accounts),
        graph("Actions masked", "For want of room in an account, or of room for a new account.", "ops", masked),
    ]


def results() -> list[timeseries.Panel]:
    mean = f"{per_second('reward_earned')} / ({per_second('decisions')} > 0)"
    regret = {
        "estimate": campaign_wide("regret_estimate"),
        "low": campaign_wide("regret_low"),
        "high": campaign_wide("regret_high"),
    }
    return [
        graph("Reward earned", "Over the campaign's life.", "short", {"reward": total("reward_earned")}),
        graph("Reward per decision", "Rewards count as they come, after their decisions.", "none", {"reward": mean}),
        graph("Regret", "What the best policy within the budgets would have earned, less what was.", "short", regret)
        .override_by_regexp("low|high", DASHED)
        .override_by_name("high", band("low")),
    ]


def decisions() -> list[timeseries.Panel]:
    all_actions = f"({per_second('decisions')} > 0)"
    mix = {"{{action}}": f"{per_second('decisions', 'action')} / on () group_left () {all_actions}"}
    exploring = {"exploring": f"{per_second('exploring_decisions')} / {all_actions}"}
    return [
        graph("Decisions", "Committed, by all workers.", "ops", {"decisions": per_second("decisions")}),
        graph("Action mix", "Each action's share of the decisions.", "percentunit", mix)
        .stacking(common.StackingConfig().mode(styles.StackingMode.NORMAL))
        .fill_opacity(60)
        .max(1),
        graph("Exploration", "Decisions whose action was not the most probable one.", "percentunit", exploring),
    ]


def joins() -> list[timeseries.Panel]:
    outcomes = {
        "joined": per_second("outcomes"),
        "late {{side}}": per_second("late_outcomes", "side"),
        "repeated": per_second("repeated_outcomes"),
        "cancelled": per_second("cancelled"),
        "rounds unrated": per_second("unrated"),
        "orphaned": per_second("orphan_outcomes"),
        "unattributed": per_second("unattributed_outcomes"),
        "revised": per_second("revised_rewards"),
        "windows expired": per_second("expired_windows"),
    }
    waiting = {"open windows": total("open_windows"), "outcomes before their decision": total("waiting_outcomes")}
    faults = {
        "dead letters of {{topic}}": process_rate("dead_letters_total", "topic"),
        f"overruns of {RESOURCE}": per_second("budget_overruns", "resource"),
        "contexts dropped": per_second("dropped_contexts"),
        "bus errors": process_rate("bus_errors_total"),
    }
    return [
        graph("Outcomes", "How outcomes met their rounds, and rounds that closed by their window.", "ops", outcomes),
        graph("Waiting", "Rounds that wait for outcomes, and outcomes that wait for rounds.", "short", waiting),
        graph(
            "Faults", "Refused records, costs above their holds, dropped contexts and lost connections.", "ops", faults
        ),
    ]


def keeping_up() -> list[timeseries.Panel]:
    lag = {"{{topic}}": f"sum by (topic) (satchel_consumer_lag{{{CAMPAIGN}}})"}
    buckets = process_rate("decision_latency_seconds_bucket", "le")
    latency = {f"p{percent}": f"histogram_quantile({percent / 100}, {buckets})" for percent in (50, 99)}
    silence = {"{{instance}}": f"time() - satchel_last_progress_timestamp_seconds{{{CAMPAIGN}}}"}
    return [
        graph("Lag", "Offsets not yet read.", "short", lag),
        graph("Decision latency", "From a context's timestamp to its commit.", "s", latency),
        graph("Since the last batch", "Of each worker's slowest shard; up to a scrape is usual.", "s", silence),
    ]


def http() -> list[timeseries.Panel]:
    answers = {"{{code}}": f"{process_rate('http_responses_total', 'code')} > 0"}
    buckets = process_rate("http_decide_seconds_bucket", "le")
    latency = {f"p{percent}": f"histogram_quantile({percent / 100}, {buckets})" for percent in (50, 99)}
    return [
        graph("HTTP answers", "By status code. It is empty without --http.", "reqps", answers),
        graph("HTTP latency", "From the arrival of a call of /v1/decide to its answer.", "s", latency),
    ]


def learning() -> list[timeseries.Panel]:
    def hourly(name: str) -> str:
        return f"sum(increase(satchel_{name}{{{CAMPAIGN}}}[1h]))"

    solved = hourly("solve_duration_seconds_count")
    solves = {"ended well": solved, "failed": hourly("solve_failures_total")}
    duration = {"mean": f"{hourly('solve_duration_seconds_sum')} / ({solved} > 0)"}
    counts = {"policy": campaign_wide("policy_version"), "changes of the world": campaign_wide("changes_total")}
    stuck = {"{{cause}}": campaign_wide("stuck", "cause")}
    return [
        graph("Solves in the last hour", "They grow rarer as the campaign ages.", "short", solves),
        graph("Solve time", "Over the last hour.", "s", duration),
        graph("Policies and changes", "The policy served, and times that old rounds were dropped.", "none", counts),
        graph("Stuck", "1 while a cause holds. `satchel status` gives the figures and what to do.", "none", stuck),
    ]


def build() -> dashboard.Dashboard:
    campaigns = (
        dashboard.QueryVariable("campaign")
        .label("Campaign")
        .datasource(DATA_SOURCE)
        .query("label_values(satchel_shards, campaign)")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
    )
    board = (
        dashboard.Dashboard("Satchel")
        .uid("satchel")
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(campaigns)
    )
    ids = itertools.count(1)
    # Each function's name is the title of its row.
    for row in (all_campaigns, overview, lift, budgets, limits, results, decisions, joins, keeping_up, http, learning):
        title = "HTTP" if row is http else row.__name__.replace("_", " ").capitalize()
        board.with_row(dashboard.Row(title).id(next(ids)))
        for panel in row():
            board.with_panel(panel.id(next(ids)))
    return board


def as_json() -> str:
    return json.dumps(build().build(), cls=JSONEncoder, indent=1, sort_keys=True) + "\n"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(as_json())
