"""How shards, batches and the messages between shards are stored."""

from satchel.core.batch import Batch
from satchel.core.budget.cost_delays import Cohort, CostDelayModel
from satchel.core.budget.grant import Grant
from satchel.core.budget.ledger import LedgerState
from satchel.core.budget.state import BudgetState
from satchel.core.deciding.chooser import DecisionCounts
from satchel.core.events.early_outcomes import Waiting
from satchel.core.events.join import JoinState
from satchel.core.events.parsed import ParsedControl, ParsedOutcome, RecordSource
from satchel.core.events.rounds import DecisionRecord, OpenRound, Receipt, Receipts
from satchel.core.events.totals import JoinTotals
from satchel.core.pacing.countdown import Countdown, LogSums
from satchel.core.pacing.pacer import PacerState
from satchel.core.pacing.traffic import TrafficForecast
from satchel.core.shard import ShardState
from satchel.core.sharding.bank import Allocation, Bank
from satchel.core.sharding.messages import Forwarded, PolicyPart, ShardMessage
from satchel.core.sharding.report import ShardReport
from satchel.learning.policy import Duals
from satchel.storage.conversion import Layouts
from satchel.storage.items import Checkpoint, SavedAgent
from satchel.storage.v1 import items, rounds, shard


def declare_rounds(layouts: Layouts) -> None:
    layouts.pair(DecisionRecord, rounds.StoredDecision)
    layouts.pair(RecordSource, rounds.StoredRecordSource)
    layouts.pair(ParsedOutcome, rounds.StoredOutcome)
    layouts.pair(OpenRound, rounds.StoredOpenRound, decision="choice", dedupe_keys="marks")
    layouts.pair(Receipt, rounds.StoredReceipt, dedupe_keys="marks")
    layouts.pair(Receipts, rounds.StoredReceipts)
    layouts.pair(Waiting, rounds.StoredWaiting, outcomes="reports")
    layouts.pair(JoinTotals, rounds.StoredJoinTotals, decisions="turns", released_holds="released")
    layouts.pair(Cohort, rounds.StoredCohort, billed_by_delay="costs", billed_by_action="billed")
    layouts.pair(CostDelayModel, rounds.StoredCostDelays, billed_by_delay="delays")
    layouts.pair(JoinState, rounds.StoredJoin, delays="timing")


def declare_shards(layouts: Layouts) -> None:
    layouts.pair(LedgerState, shard.StoredLedger)
    layouts.pair(Grant, shard.StoredGrant, campaign_budgets="whole", paced_budgets="budgets", paced_horizon="horizon")
    layouts.pair(LogSums, shard.StoredLogSums)
    layouts.pair(Countdown, shard.StoredCountdown, arrived="came", by_countdown="own", by_clock="clocks")
    layouts.pair(TrafficForecast, shard.StoredTraffic, arrived="came")
    layouts.pair(BudgetState, shard.StoredBudgetState, grant_serial="serial")
    layouts.pair(
        Duals,
        shard.StoredDuals,
        quantity_weights="gains",
        constraint_prices="pressures",
        tangent_points="touches",
        member_weights="mix",
    )
    layouts.pair(
        PacerState,
        shard.StoredPacer,
        duals="steering",
        hold_rounds="delay",
        released_holds="released",
        headroom="room",
        forecast_costs="foreseen",
    )
    layouts.pair(DecisionCounts, shard.StoredDecisionCounts)
    layouts.pair(ShardState, shard.StoredShard, budget="mandate", pacer="pace", ledgers="books")


def declare_items(layouts: Layouts) -> None:
    layouts.pair(SavedAgent, items.StoredAgent)
    layouts.pair(
        ShardReport,
        items.StoredShardReport,
        grant_serial="grant",
        expected_cost="expected",
        scored_rounds="in_horizon",
    )
    layouts.pair(Allocation, items.StoredAllocation, report="tally")
    layouts.pair(Bank, items.StoredBank, allocations="accounts")
    layouts.pair(Checkpoint, items.StoredCheckpoint, warm_start="warm")
    layouts.pair(ParsedControl, items.StoredControl)
    layouts.pair(
        Batch,
        items.StoredBatch,
        outcomes="reports",
        controls="orders",
        reports="tallies",
        decisions="choices",
        pacer="pace",
    )
    layouts.pair(Forwarded, items.StoredForwarded)
    layouts.pair(PolicyPart, items.StoredPolicyPart)
    layouts.pair(ShardMessage, items.StoredShardMessage, report="tally")
