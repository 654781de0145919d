"""Every series that Satchel exports. A test holds docs/reference/metrics.md to this catalogue."""

from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from satchel.contract.campaign.rollout import BASELINE
from satchel.core.status import Status
from satchel.core.stuck import CAUSES
from satchel.service.telemetry.state import Histogram, MetricsState, ProcessState

Value = float | Mapping[str, float] | Histogram


class Scrape(NamedTuple):
    metrics: MetricsState
    local: Status | None  # of the shards that this process serves
    campaign: Status | None  # of all shards
    is_file_refused: bool


class Series(NamedTuple):
    name: str
    kind: Literal["counter", "gauge", "histogram"]
    label: str | None  # in addition to the label "campaign"
    help: str
    read: Callable[[Scrape], Value | None]


def _local(field: str) -> Callable[[Scrape], Value | None]:
    """Read a figure of this process's shards. Such a series can be summed over the workers."""
    return lambda scrape: getattr(scrape.local, field, None)


def _campaign(field: str) -> Callable[[Scrape], Value | None]:
    """Read a figure of the whole campaign. Only the worker that holds shard 0 exports it."""
    return lambda scrape: getattr(scrape.campaign, field, None)


def _by_limit(field: str) -> Callable[[Scrape], Value | None]:
    """Read one of each limit's totals. No series is ever labelled by a key, as there may be a million."""
    return lambda scrape: (
        {name: getattr(totals, field) for name, totals in scrape.campaign.limit_totals.items()}
        if scrape.campaign
        else None
    )


def _lift(field: str) -> Callable[[Scrape], Value | None]:
    """Read one figure of each quantity's lift, where it can be trusted yet."""

    def read(scrape: Scrape) -> Value | None:
        figures = {name: getattr(each, field) for name, each in scrape.campaign.lift.items()} if scrape.campaign else {}
        return {name: figure for name, figure in figures.items() if figure is not None} or None

    return read


def _baseline_spent(scrape: Scrape) -> Value | None:
    return scrape.campaign.rollout.groups[BASELINE].spent if scrape.campaign and scrape.campaign.rollout else None


def _all_overruns(scrape: Scrape) -> Value | None:
    """With the corrected ones, as a counter that fell would read as a restart."""
    if (status := scrape.local) is None:
        return None
    return {name: count + status.corrected_overruns.get(name, 0) for name, count in status.overruns.items()}


def _process(field: str) -> Callable[[Scrape], Value | None]:
    return lambda scrape: getattr(scrape.metrics, field)


# fmt: off
CATALOGUE = (
    Series("satchel_budget_limit", "gauge", "resource", "The budget.", _campaign("budgets")),
    Series("satchel_budget_spent", "gauge", "resource", "Charged so far, in this period.", _local("spent")),
    Series("satchel_budget_reserved", "gauge", "resource", "Held for open rounds.", _local("reserved")),
    Series("satchel_budget_previous_spent", "gauge", "resource",
           "Charged to the period before this one, whose costs may still be coming.", _local("previous_spent")),
    Series("satchel_budget_even_pace", "gauge", "resource",
           "What an even pace would have spent by now.", _campaign("even_pace")),
    Series("satchel_period_end_timestamp_seconds", "gauge", None, "When the budgets renew.", _campaign("period_end")),
    Series("satchel_paused", "gauge", None, "1 while the campaign is paused.", _campaign("paused")),
    Series("satchel_budget_burn_ratio", "gauge", "resource",
           "Recent spend over the pace that would just last.", _campaign("burn_ratio")),
    Series("satchel_budget_overruns_total", "counter", "resource",
           "Reported costs beyond what was set aside for them.", _all_overruns),
    Series("satchel_limit_accounts", "gauge", "limit", "Accounts in use in this period.", _by_limit("accounts")),
    Series("satchel_limit_full_accounts", "gauge", "limit",
           "Accounts with at least 99% spent or held.", _by_limit("full_accounts")),
    Series("satchel_limit_overspent_accounts", "gauge", "limit",
           "Accounts that have spent more than their amount.", _by_limit("overspent_accounts")),
    Series("satchel_limit_amount", "gauge", "limit", "The sum of those accounts' amounts.", _by_limit("amount")),
    Series("satchel_limit_spent", "gauge", "limit", "Charged to them so far, in this period.", _by_limit("spent")),
    Series("satchel_limit_reserved", "gauge", "limit", "Held on them for open rounds.", _by_limit("reserved")),
    Series("satchel_limit_masked_total", "counter", "limit",
           "Times that an account had too little for one of a round's actions.", _by_limit("masked")),
    Series("satchel_too_many_accounts_total", "counter", None,
           "Rounds in which an action was masked by max_accounts.", _local("too_many_accounts")),
    Series("satchel_cancelled_total", "counter", None, "Rounds closed by a cancellation.", _local("cancelled")),
    Series("satchel_unrated_total", "counter", None, "Rounds that closed with an unknown reward.", _local("unrated")),
    Series("satchel_dropped_contexts_total", "counter", None,
           "Rounds that teach nothing, as max_open_bytes left no room for their context.", _local("dropped_contexts")),
    Series("satchel_clock_jump_timestamp_seconds", "gauge", None,
           "When the worker's clock last jumped by over a minute, or 0.", _process("clock_jumped_at")),
    Series("satchel_resource_price", "gauge", "resource",
           "The reward that one unit must earn to be spent.", _campaign("prices")),
    Series("satchel_reward_earned", "gauge", None, "The sum of rewards.", _local("reward")),
    Series("satchel_rollout_share", "gauge", None, "Of the subjects that Satchel decides for.", _campaign("share")),
    Series("satchel_lift", "gauge", "quantity", "Satchel's mean per round, less the baseline's.", _lift("difference")),
    Series("satchel_lift_low", "gauge", "quantity", "The lower end of the lift's 95% interval.", _lift("low")),
    Series("satchel_lift_high", "gauge", "quantity", "The upper end of the lift's 95% interval.", _lift("high")),
    Series("satchel_baseline_mean", "gauge", "quantity", "The baseline group's mean per round.", _lift("baseline")),
    Series("satchel_baseline_spent", "gauge", "resource",
           "Charged to the baseline group so far, in this period.", _baseline_spent),
    Series("satchel_regret_estimate", "gauge", None,
           "What the best policy within the budgets would have earned, less what was.",
           _campaign("regret_estimate")),
    Series("satchel_regret_low", "gauge", None, "A lower bound on the regret.", _campaign("regret_low")),
    Series("satchel_regret_high", "gauge", None, "An upper bound on the regret.", _campaign("regret_high")),
    Series("satchel_changes_total", "counter", None,
           "Times that outcomes changed, and older rounds were forgotten.", _campaign("changes")),
    Series("satchel_objective_value", "gauge", None,
           "The objective at the closed rounds' mean; by default their mean reward.", _campaign("objective")),
    Series("satchel_value_earned", "gauge", "value", "Each value, summed over the closed rounds.", _local("values")),
    Series("satchel_constraint_slack", "gauge", "constraint",
           "The closed rounds' mean's distance to the nearer bound; negative where it is broken.",
           _campaign("constraint_slack")),
    Series("satchel_constraints_infeasible", "gauge", None,
           "1 while the estimates say that the constraints cannot all be met.", _campaign("constraints_infeasible")),
    Series("satchel_policy_support_size", "gauge", None,
           "The policies in the mixture being served; 0 under the barrier solver.", _campaign("support_size")),
    Series("satchel_oracle_calls_total", "counter", None, "Calls to the arg-max oracle.", _campaign("oracle_calls")),
    Series("satchel_decisions_total", "counter", "action", "Decisions committed.", _local("decisions")),
    Series("satchel_exploring_decisions_total", "counter", None,
           "Decisions whose action was not the most probable.", _local("exploring_decisions")),
    Series("satchel_decision_latency_seconds", "histogram", None,
           "From a context record's timestamp to the commit of its batch.", _process("decision_latency")),
    Series("satchel_http_responses_total", "counter", "code", "Answers of the HTTP API.", _process("http_responses")),
    Series("satchel_http_decide_seconds", "histogram", None,
           "From the arrival of a call of /v1/decide to its answer.", _process("http_latency")),
    Series("satchel_repeated_contexts_total", "counter", None,
           "Contexts whose id already had a decision.", _local("repeated_contexts")),
    Series("satchel_open_windows", "gauge", None, "Rounds waiting for outcomes.", _local("open_windows")),
    Series("satchel_expired_windows_total", "counter", None,
           "Rounds closed by the end of their window.", _local("expired_windows")),
    Series("satchel_outcomes_total", "counter", None, "Outcomes joined to a round.", _local("outcomes")),
    Series("satchel_repeated_outcomes_total", "counter", None,
           "Outcomes that had been counted before.", _local("repeated_outcomes")),
    Series("satchel_late_outcomes_total", "counter", "side", "Rewards and costs that came after their side closed.",
           lambda s: {"reward": s.local.late_rewards, "cost": s.local.late_costs} if s.local else None),
    Series("satchel_waiting_outcomes", "gauge", None,
           "Outcomes waiting for their decision.", _local("waiting_outcomes")),
    Series("satchel_unattributed_outcomes_total", "counter", None,
           "Outcomes for a subject or an episode that found no round.", _local("unattributed_outcomes")),
    Series("satchel_revised_rewards_total", "counter", None,
           "Rewards that counted after their rounds had closed.", _local("revised_rewards")),
    Series("satchel_orphan_outcomes_total", "counter", None,
           "Outcomes that never found a decision.", _local("orphan_outcomes")),
    Series("satchel_dead_letters_total", "counter", "topic",
           "Records that this process set aside.", _process("dead_letters")),
    Series("satchel_skipped_records_total", "counter", "topic",
           "Records of a source's topic that no source wanted.", _process("skipped_records")),
    Series("satchel_schema_waits", "gauge", None,
           "Input partitions that are paused until the schema registry answers.", _process("schema_waits")),
    Series("satchel_consumer_lag", "gauge", "topic", "Offsets not yet read.", _process("lag")),
    Series("satchel_policy_version", "gauge", None, "The number of the policy being served.", _local("policy")),
    Series("satchel_stuck", "gauge", "cause", "1 while learning is stuck for this cause.",
           lambda s: {cause: cause in s.campaign.stuck for cause in CAUSES} if s.campaign else None),
    Series("satchel_solve_duration_seconds", "histogram", None,
           "The time of each solve that ended well.", _process("solve_duration")),
    Series("satchel_solve_failures_total", "counter", None,
           "Solves that raised or timed out, and learners that died.", _process("solve_failures")),
    Series("satchel_shards", "gauge", None, "The shards that this worker serves.", lambda s: len(s.metrics.shards)),
    Series("satchel_standing_by", "gauge", None,
           "1 while the worker waits for those of an older release to stop.", _process("is_standing_by")),
    Series("satchel_file_refused", "gauge", None,
           "1 while the campaign's file cannot be served as it stands.", lambda s: s.is_file_refused),
    Series("satchel_removed", "gauge", None, "1 once the campaign's file has been removed.", lambda _: 0),
    Series("satchel_learner_up", "gauge", None, "1 while the learner's process runs.", _process("learner_up")),
    Series("satchel_bus_errors_total", "counter", None,
           "Failures of the bus that led to a new connection.", _process("bus_errors")),
    Series("satchel_last_progress_timestamp_seconds", "gauge", None,
           "When the worker's slowest shard last finished a batch, even an empty one.", _process("progressed_at")),
)
# fmt: on


class MetricsCollector(Collector):
    def __init__(self, metrics: MetricsState, is_file_refused: bool = False) -> None:
        self._metrics, self._is_file_refused = metrics, is_file_refused

    def collect(self) -> Iterator[Metric]:
        metrics = self._metrics
        campaign = metrics.campaign
        scrape = Scrape(metrics, metrics.status, metrics.campaign_status, self._is_file_refused)
        for series in CATALOGUE:
            value = series.read(scrape)
            labels = ["campaign", series.label] if series.label else ["campaign"]
            if isinstance(value, Histogram):
                histogram = HistogramMetricFamily(series.name, series.help, labels=labels)
                histogram.add_metric([campaign], value.buckets(), value.sum)
                yield histogram
            elif value is not None:
                kind = CounterMetricFamily if series.kind == "counter" else GaugeMetricFamily
                family = kind(series.name, series.help, labels=labels)
                samples = value.items() if isinstance(value, Mapping) else [("", value)]
                for label, number in samples:
                    family.add_metric([campaign, label] if series.label else [campaign], float(number))
                yield family


class ProcessMetricsCollector(Collector):
    """Prometheus wants each series' samples together, whichever campaigns they are of."""

    def __init__(self, process: ProcessState) -> None:
        self._process = process

    def collect(self) -> Iterator[Metric]:
        served, refused = self._process.campaigns, self._process.refused
        unserved = {"satchel_file_refused": refused, "satchel_removed": self._process.removed}
        families: dict[str, Metric] = {}
        for series in (each for each in CATALOGUE if each.name in unserved):
            families[series.name] = gauge = GaugeMetricFamily(series.name, series.help, labels=["campaign"])
            for name in sorted(unserved[series.name] - served.keys()):
                gauge.add_metric([name], 1)
        for name, metrics in served.items():
            for family in MetricsCollector(metrics, name in refused or metrics.has_failed).collect():
                if families.setdefault(family.name, family) is not family:
                    families[family.name].samples += family.samples
        yield from families.values()
