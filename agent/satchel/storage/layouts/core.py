"""How shards, batches and the messages between shards are stored."""

from satchel.contract.forgetting import Erasure, Forgotten
from satchel.core.batch import Batch
from satchel.core.budget.accounts import Account, Amounts, BookState, Cap, Page
from satchel.core.budget.control import LimitChange, ParsedControl, Parts
from satchel.core.budget.grant import Grant, Pace, PageTransfers
from satchel.core.budget.overruns import Bill, Overrun, Overruns
from satchel.core.budget.rolling import Spell
from satchel.core.budget.shard_budget import BudgetState
from satchel.core.budget.split import SplitState
from satchel.core.deciding.table import DecisionCounts
from satchel.core.directory import Directory
from satchel.core.events.parsed import ParsedOutcome, RecordSource
from satchel.core.holds.bill_delays import BillDelays, Generation
from satchel.core.holds.review import ReviewState
from satchel.core.joining.attribution import SeenOutcomes
from satchel.core.joining.early_outcomes import Waiting
from satchel.core.joining.episodes import Episode, EpisodesState, LeftOut
from satchel.core.joining.streaks import Streaks
from satchel.core.joining.totals import JoinTotals
from satchel.core.pacing.calibration import Calibration
from satchel.core.pacing.headroom import Headroom
from satchel.core.pacing.keyed_price import KeyedPrice
from satchel.core.pacing.pacer import PacerState
from satchel.core.pacing.thrift import Thrift
from satchel.core.pacing.traffic import TrafficForecast
from satchel.core.rollout.groups import GroupCounts
from satchel.core.rollout.tally import Tally
from satchel.core.rollout.trial import BaselineTotals, Cohort, TrialState
from satchel.core.rounds import EpisodeSums
from satchel.core.shard import ShardState
from satchel.core.sharding.bank import Bank, KnownShard, SharedPage
from satchel.core.sharding.messages import (
    DecideRequest,
    DecideResponse,
    Forwarded,
    PolicyPart,
    ShardMessage,
    Translated,
)
from satchel.core.sharding.money_notes import BillNote, KeyNote, MoneyNotes
from satchel.core.sharding.report import AccountLine, PageReport, RolloutReport, ShardReport
from satchel.core.sharding.shared_account import Holding
from satchel.learning.policy import Duals
from satchel.storage.conversion import Layouts, units_as_text, units_from_text
from satchel.storage.items import Checkpoint, SavedAgent
from satchel.storage.layouts import references
from satchel.storage.records import forgetting, items, ledger, rollout, rounds, shard, subjects
from satchel.storage.v1.items import StoredForwarded, StoredPolicyPart
from satchel.storage.v1.shard import StoredDuals


def declare_ledgers(layouts: Layouts) -> None:
    layouts.pair(Cap, ledger.StoredCap)
    layouts.pair(Amounts, ledger.StoredAmounts)
    layouts.pair(KeyedPrice, ledger.StoredKeyedPrice, seen="earlier_offers", offered_in="quoted_at")
    layouts.pair(Spell, ledger.StoredSpell)
    layouts.pair(Account, ledger.StoredAccount, "allowance", "need")
    layouts.pair_with(Page, ledger.StoredPage, _store_page, _load_page)
    layouts.pair(BookState, ledger.StoredBook)
    layouts.pair(Bill, ledger.StoredBill)
    layouts.pair_with(Overrun, ledger.StoredOverrun, _store_overrun, _load_overrun)
    layouts.pair(Overruns, ledger.StoredOverruns)
    layouts.pair(LimitChange, ledger.StoredLimitChange)
    layouts.pair(Erasure, forgetting.StoredErasure)
    layouts.pair(Forgotten, forgetting.StoredForgotten)
    layouts.pair(ParsedControl, ledger.StoredControl)
    layouts.pair(PageTransfers, ledger.StoredPageTransfers)
    layouts.pair(Pace, ledger.StoredPace)
    layouts.pair(Grant, ledger.StoredGrant)


def declare_rollouts(layouts: Layouts) -> None:
    layouts.pair(Parts, rollout.StoredParts)
    layouts.pair(SplitState, rollout.StoredSplit)
    layouts.pair(GroupCounts, rollout.StoredGroupCounts)
    layouts.pair(Tally, rollout.StoredTally)
    layouts.pair(Cohort, rollout.StoredCohort)
    layouts.pair(BaselineTotals, rollout.StoredBaselineTotals)
    layouts.pair(TrialState, rollout.StoredTrial)
    layouts.pair(RolloutReport, rollout.StoredRolloutReport)


def declare_shards(layouts: Layouts) -> None:
    layouts.pair(RecordSource, rounds.StoredRecordSource)
    layouts.pair(ParsedOutcome, rounds.StoredOutcome)
    layouts.pair(Waiting, rounds.StoredWaiting)
    layouts.pair(Streaks, rounds.StoredStreaks)
    layouts.pair(JoinTotals, rounds.StoredJoinTotals)
    layouts.pair(EpisodeSums, subjects.StoredEpisodeSums)
    layouts.pair(Episode, subjects.StoredEpisode)
    layouts.pair(LeftOut, subjects.StoredLeftOut)
    layouts.pair(EpisodesState, subjects.StoredEpisodes)
    layouts.pair(SeenOutcomes, subjects.StoredSeenOutcomes)
    layouts.pair(Directory, subjects.StoredDirectory)
    layouts.pair(Generation, rounds.StoredGeneration)
    layouts.pair(BillDelays, rounds.StoredBillDelays)
    layouts.pair(ReviewState, rounds.StoredReview)
    layouts.pair(TrafficForecast, shard.StoredTraffic)
    layouts.pair(BudgetState, shard.StoredBudgetState)
    layouts.pair(
        Duals,
        StoredDuals,
        quantity_weights="gains",
        constraint_prices="pressures",
        tangent_points="touches",
        member_weights="mix",
    )
    layouts.pair(Headroom, shard.StoredHeadroom)
    layouts.pair(PacerState, shard.StoredPacer)
    layouts.pair(Calibration, shard.StoredCalibration)
    layouts.pair(Thrift, shard.StoredThrift)
    layouts.pair(DecisionCounts, shard.StoredDecisionCounts)
    layouts.pair_with(ShardState, shard.StoredShard, references.store_shard, references.load_shard)


def declare_items(layouts: Layouts) -> None:
    layouts.pair(SavedAgent, items.StoredAgent)
    layouts.pair(AccountLine, items.StoredAccountLine)
    layouts.pair(PageReport, items.StoredPageReport)
    layouts.pair(KeyNote, items.StoredKeyNote)
    layouts.pair(BillNote, items.StoredBillNote)
    layouts.pair(MoneyNotes, items.StoredMoneyNotes)
    layouts.pair(ShardReport, items.StoredShardReport)
    layouts.pair(Holding, items.StoredHolding)
    layouts.pair(SharedPage, items.StoredSharedPage, "changed", "ranking", "is_gathering")
    layouts.pair(KnownShard, items.StoredMember)
    layouts.pair_with(Bank, items.StoredBank, _store_bank, _load_bank)
    layouts.pair(Checkpoint, items.StoredCheckpoint)
    layouts.pair_with(Batch, items.StoredBatch, references.store_batch, references.load_batch)
    layouts.pair(Forwarded, StoredForwarded)
    layouts.pair(Translated, items.StoredTranslated)
    layouts.pair(PolicyPart, StoredPolicyPart)
    layouts.pair(DecideRequest, items.StoredQuestion)
    layouts.pair(DecideResponse, items.StoredAnswer)
    layouts.pair(ShardMessage, items.StoredShardMessage)


def _store_page(layouts: Layouts, page: Page) -> ledger.StoredPage:
    accounts = layouts.to_stored(list(page.accounts.values()))
    gathered = page.is_whole, units_as_text(page.elsewhere)
    return ledger.StoredPage(page.start, page.end, page.first_round, page.is_spent, accounts, *gathered)


def _load_page(layouts: Layouts, stored: ledger.StoredPage) -> Page:
    accounts = {account.key: account for account in layouts.from_stored(stored.accounts)}
    gathered = stored.is_whole, units_from_text(stored.elsewhere)
    return Page(stored.start, stored.end, stored.first_round, stored.is_spent, accounts, set(), *gathered)


def _store_overrun(layouts: Layouts, overrun: Overrun) -> ledger.StoredOverrun:
    return ledger.StoredOverrun(*overrun.worst, overrun.turn, overrun.bills[-1].time, layouts.to_stored(overrun.bills))


def _load_overrun(layouts: Layouts, stored: ledger.StoredOverrun) -> Overrun:
    bills = layouts.from_stored(stored.bills) or [Bill("", stored.excess, stored.ratio, stored.time, None)]
    return Overrun(stored.turn, bills)


def _store_bank(layouts: Layouts, bank: Bank) -> items.StoredBank:
    members, pages, traffic = map(layouts.to_stored, (bank.members, list(bank.pages.values()), bank.traffic))
    return items.StoredBank(members, pages, bank.noted_at, traffic)


def _load_bank(layouts: Layouts, stored: items.StoredBank) -> Bank:
    members, pages, traffic = map(layouts.from_stored, (stored.members, stored.pages, stored.traffic))
    for page in pages:  # a restarted bank looks at every account once
        page.changed = dict.fromkeys(page.accounts)
    return Bank(members, {(page.cap, page.start): page for page in pages}, stored.noted_at, traffic)
