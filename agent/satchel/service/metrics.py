"""Every series that Satchel exports. A test holds docs/metrics.md to this catalogue."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from satchel.contract.campaign import Campaign
from satchel.core.status import Status

# Every call to the bus has a shorter deadline, so a worker that is silent for this long is stuck.
STUCK_SECONDS = 120.0


class Histogram:
    """Takes a whole batch of observations at once, which the client library's cannot."""

    def __init__(self, bounds: Sequence[float]) -> None:
        self._bounds = bounds
        self._counts, self.sum = np.zeros(len(bounds) + 1, int), 0.0

    def observe(self, values: Sequence[float]) -> None:
        if values:
            observed = np.maximum(values, 0)
            counts = np.bincount(np.searchsorted(self._bounds, observed), minlength=len(self._counts))
            self._counts, self.sum = self._counts + counts, self.sum + float(observed.sum())

    def buckets(self) -> list[tuple[str, float]]:
        return list(zip([*map(str, self._bounds), "+Inf"], self._counts.cumsum().tolist(), strict=True))


class Readings:
    """What the service last knew. It is written on the event loop and read by the metrics thread."""

    def __init__(self, campaign: Campaign) -> None:
        inputs = campaign.topic("contexts"), campaign.topic("outcomes")
        self.campaign = campaign.name
        self.status: Status | None = None  # until the shard is recovered
        self.serving = self.learner_up = False
        self.progressed_at = 0.0
        self.stalled: set[str] = set()  # topics
        self.lag = dict.fromkeys(inputs, 0)
        self.dead_letters = dict.fromkeys(inputs, 0)
        self.solve_failures = self.bus_errors = 0
        self.solve_duration = Histogram([0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0])
        self.decision_latency = Histogram([0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0])

    def is_healthy(self, now: float) -> bool:
        return not self.stalled and not (self.serving and now - self.progressed_at > STUCK_SECONDS)


Value = float | Mapping[str, float] | Histogram


class Series(NamedTuple):
    name: str
    kind: Literal["counter", "gauge", "histogram"]
    label: str | None  # beside campaign
    help: str
    read: Callable[[Readings], Value | None]


def _status(field: str) -> Callable[[Readings], Value | None]:
    return lambda readings: getattr(readings.status, field, None)


# fmt: off
CATALOGUE = (
    Series("satchel_budget_limit", "gauge", "resource", "The budget.", _status("budgets")),
    Series("satchel_budget_spent", "gauge", "resource", "Charged so far.", _status("spent")),
    Series("satchel_budget_reserved", "gauge", "resource", "Held for open rounds.", _status("reserved")),
    Series("satchel_budget_burn_ratio", "gauge", "resource",
           "Recent spend over the pace that would just last.", _status("burn_ratio")),
    Series("satchel_budget_overruns_total", "counter", "resource",
           "Reported costs beyond what was set aside for them.", _status("overruns")),
    Series("satchel_resource_price", "gauge", "resource",
           "The reward that one unit must earn to be spent.", _status("prices")),
    Series("satchel_reward_earned", "gauge", None, "The sum of rewards.", _status("reward")),
    Series("satchel_regret_estimate", "gauge", None,
           "What the best policy within the budgets would have earned, less what was.",
           _status("regret_estimate")),
    Series("satchel_objective_value", "gauge", None,
           "The objective at the closed rounds' mean; by default their mean reward.", _status("objective")),
    Series("satchel_value_earned", "gauge", "value", "Each value, summed over the closed rounds.", _status("values")),
    Series("satchel_constraint_slack", "gauge", "constraint",
           "The closed rounds' mean's distance to the nearer bound; negative where it is broken.",
           _status("constraint_slack")),
    Series("satchel_constraints_infeasible", "gauge", None,
           "1 while the estimates say that the constraints cannot all be met.", _status("constraints_infeasible")),
    Series("satchel_policy_support_size", "gauge", None,
           "The policies in the mixture being served; 0 under the barrier solver.", _status("support_size")),
    Series("satchel_oracle_calls_total", "counter", None, "Calls to the arg-max oracle.", _status("oracle_calls")),
    Series("satchel_decisions_total", "counter", "action", "Decisions committed.", _status("decisions")),
    Series("satchel_decision_latency_seconds", "histogram", None,
           "From a context record's timestamp to the commit of its batch.", lambda r: r.decision_latency),
    Series("satchel_repeated_contexts_total", "counter", None,
           "Contexts whose id already had a decision.", _status("repeated_contexts")),
    Series("satchel_open_windows", "gauge", None, "Rounds waiting for outcomes.", _status("open_windows")),
    Series("satchel_expired_windows_total", "counter", None,
           "Rounds closed by the end of their window.", _status("expired_windows")),
    Series("satchel_outcomes_total", "counter", None, "Outcomes joined to a round.", _status("outcomes")),
    Series("satchel_repeated_outcomes_total", "counter", None,
           "Outcomes that had been counted before.", _status("repeated_outcomes")),
    Series("satchel_late_outcomes_total", "counter", "side", "Rewards and costs that came after their side closed.",
           lambda r: {"reward": r.status.late_rewards, "cost": r.status.late_costs} if r.status else None),
    Series("satchel_waiting_outcomes", "gauge", None,
           "Outcomes waiting for their decision.", _status("waiting_outcomes")),
    Series("satchel_orphan_outcomes_total", "counter", None,
           "Outcomes that never found a decision.", _status("orphan_outcomes")),
    Series("satchel_dead_letters_total", "counter", "topic",
           "Records that this process set aside.", lambda r: r.dead_letters),
    Series("satchel_consumer_lag", "gauge", "topic", "Offsets not yet read.", lambda r: r.lag),
    Series("satchel_policy_version", "gauge", None, "The number of the policy being served.", _status("policy")),
    Series("satchel_solve_duration_seconds", "histogram", None,
           "The time of each solve that ended well.", lambda r: r.solve_duration),
    Series("satchel_solve_failures_total", "counter", None,
           "Solves that raised or timed out, and learners that died.", lambda r: r.solve_failures),
    Series("satchel_learner_up", "gauge", None, "1 while the learner's process runs.", lambda r: r.learner_up),
    Series("satchel_bus_errors_total", "counter", None,
           "Failures of the bus that led to a new connection.", lambda r: r.bus_errors),
    Series("satchel_last_progress_timestamp_seconds", "gauge", None,
           "When the worker last finished a batch, even an empty one.", lambda r: r.progressed_at),
)
# fmt: on


class ReadingsCollector(Collector):
    def __init__(self, readings: Readings) -> None:
        self._readings = readings

    def collect(self) -> Iterator[Metric]:
        campaign = self._readings.campaign
        for series in CATALOGUE:
            value = series.read(self._readings)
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
                    family.add_metric([campaign, label][: len(labels)], float(number))
                yield family
