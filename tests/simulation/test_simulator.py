"""A few seeds of the crash simulator, and faults planted to show that it would notice them."""

from contextlib import suppress

import pytest

from satchel.bus.hanging import Fate
from satchel.bus.sqlite import SqliteWriter, _epoch
from satchel.contract.campaign.definition import Campaign
from satchel.core.batch import Batch
from satchel.core.budget.accounts import base_share
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.budget.terms import Terms
from satchel.core.deciding.price_list import PriceList, Quotes
from satchel.core.deciding.served import ServedAppraisal
from satchel.core.joining.attribution import Attribution
from satchel.core.joining.billing import Billing
from satchel.core.joining.join import Join
from satchel.core.joining.open_contexts import OpenContexts
from satchel.core.sharding.shared_account import Holding
from satchel.learning.problem.actions import OpenActions
from satchel.learning.problem.context import NO_COSTS
from satchel.service.inputs.watermark import InputWatermark, Watermark
from satchel.service.journal.entries import JournalError
from satchel.service.journal.progress import ShardProgress
from support.accounts import AuditError
from support.lengths import seeds
from support.simulator import Faulty, World, simulate


async def test_status_shows_no_holds_of_a_period_that_a_shard_dropped_when_its_clock_jumped():
    await simulate(5209)


@pytest.mark.parametrize("first", seeds(quick=60, long=120)[::20])
async def test_the_books_hold_under_faults(first):
    for seed in range(first, first + 20):
        try:
            assert (await simulate(seed))["decisions"]
        except Exception as error:
            error.add_note(f"`make simulate FIRST={seed} COUNT=1` runs this seed again")
            raise


async def test_a_seed_gives_the_same_run_every_time():
    assert await simulate(7) == await simulate(7) != await simulate(8)


def commit_without_its_offsets(monkeypatch):
    note = ShardProgress.note

    def forgetful(progress, batch):
        batch.positions = dict.fromkeys(batch.positions, 0)
        note(progress, batch)

    monkeypatch.setattr(ShardProgress, "note", forgetful)


def outputs_and_journal_in_two_transactions(monkeypatch):
    async def split(writer, messages, offsets):
        for is_journal in (False, True):
            part = {
                partition: batch
                for partition, batch in messages.items()
                if ("journal" in partition.topic) == is_journal
            }
            await Faulty.__getattr__(writer, "commit")(part, offsets if is_journal else {})

    monkeypatch.setattr(Faulty, "commit", split, raising=False)


def no_fencing(monkeypatch):
    commit = SqliteWriter.commit

    async def unfenced(writer, messages, offsets):
        writer._epoch = await writer._bus.transact(lambda db: _epoch(db, writer._name))
        is_newest = writer is newest[writer._name]
        kept = {
            partition: batch for partition, batch in messages.items() if is_newest or "journal" not in partition.topic
        }
        await commit(writer, kept, offsets)

    def started(writer, bus, name, *rest):
        newest[name] = writer
        start(writer, bus, name, *rest)

    newest, start = {}, SqliteWriter.__init__
    monkeypatch.setattr(SqliteWriter, "__init__", started)
    monkeypatch.setattr(SqliteWriter, "commit", unfenced)


def windows_closed_by_the_clock(monkeypatch):
    advance = Watermark.advance
    monkeypatch.setattr(Watermark, "advance", lambda watermark, position: advance(watermark, 10**9))


def windows_closed_ahead_of_forwarded_outcomes(monkeypatch):
    start = InputWatermark.__init__
    monkeypatch.setattr(InputWatermark, "__init__", lambda *arguments: start(*arguments[:-1], None))


def budget_granted_before_it_is_released(monkeypatch):
    def hasty(holding, transfer, serial):
        holding.ceiling, holding.granted_in = transfer, serial

    monkeypatch.setattr(Holding, "note_transfer", hasty)


def every_shard_given_a_whole_limit(monkeypatch):
    monkeypatch.setattr("satchel.core.budget.accounts.Book._base_share", _whole_limit)


def _whole_limit(book, page, key):
    return 0 if page.is_spent else base_share(book.cap, book.amounts.of(key), 0, 1 if book.cap.per else book._shards)


def a_part_of_a_cost_frees_the_rest(monkeypatch):
    position = Terms.position

    def freeing(terms, resource, reported, is_closed, *more):
        return position(terms, resource, reported, is_closed or reported is not None, *more)

    monkeypatch.setattr(Terms, "position", freeing)


def the_requests_own_bound_ignored(monkeypatch):
    def declared_only(price_list, offers):
        declared = {each.id: each.costs for each in price_list._actions.declared}
        return Quotes([price_list._quote(declared.get(each.id, NO_COSTS)) for each in offers.candidates])

    monkeypatch.setattr(PriceList, "quotes", declared_only)


def one_key_spelt_two_ways(monkeypatch):
    monkeypatch.setattr("satchel.core.deciding.claims.account_key", lambda v: "" if v is None else str(v))


def a_cancellation_refunds_nothing(monkeypatch):
    monkeypatch.setattr(Billing, "cancel", Billing.close)


def overruns_not_counted(monkeypatch):
    monkeypatch.setattr(Billing, "note_overrun", lambda *_: None)


def a_period_granted_again_after_a_jump(monkeypatch):
    monkeypatch.setattr("satchel.core.budget.accounts._with_span", lambda *_: [])


def windows_left_in_the_future_after_a_jump(monkeypatch):
    monkeypatch.setattr(Join, "rewind", lambda *_: None)


def edited_amounts_kept_from_the_other_shards(monkeypatch):
    monkeypatch.setattr(ShardBudget, "amounts_in_force", lambda _: ParsedControl())


def events_judged_by_a_shard_with_another_file(monkeypatch):
    monkeypatch.setattr("satchel.service.inputs.router._loosely_read", lambda *_: None)


def silence_taken_for_failure(monkeypatch):
    monkeypatch.setattr(Campaign, "assumed_reward", 0.0)


def a_candidate_left_out(monkeypatch):
    offered = OpenActions._offered
    monkeypatch.setattr(OpenActions, "_offered", lambda actions, context: offered(actions, context)[:8])


def none_given_a_chance_under_must_act(monkeypatch):
    probabilities = ServedAppraisal.probabilities

    def hesitant(*arguments):
        shares = 0.999 * probabilities(*arguments)
        shares[-1] += 0.001
        return shares

    monkeypatch.setattr(ServedAppraisal, "probabilities", hesitant)


def open_bytes_forgotten_in_a_restart(monkeypatch):
    start = OpenContexts.__init__
    monkeypatch.setattr(OpenContexts, "__init__", lambda contexts, max_bytes, _: start(contexts, max_bytes, ()))


def every_hanging_transaction_aborted(monkeypatch):
    monkeypatch.setattr("satchel.bus.hanging._fate", lambda *_: Fate.ABORTED)


def every_hanging_transaction_committed(monkeypatch):
    monkeypatch.setattr("satchel.bus.hanging._fate", lambda *_: Fate.COMMITTED)


def the_directory_left_out_of_the_journal(monkeypatch):
    redo = Batch.redo
    monkeypatch.setattr(Batch, "redo", lambda batch, shard: batch.routes.clear() or redo(batch, shard))


def the_time_of_an_outcome_ignored(monkeypatch):
    latest = Attribution._latest
    monkeypatch.setattr(Attribution, "_latest", lambda attribution, ids, _: latest(attribution, ids, None))


STEADY = {"edit_rate": 0, "jump_rate": 0, "control_rate": 0}
# Each with the conditions under which it shows soonest.
FAULTS = {
    commit_without_its_offsets: {},
    outputs_and_journal_in_two_transactions: {},
    no_fencing: {"shards": 1, "skip_rate": 0},
    every_hanging_transaction_aborted: {"skip_rate": 0.3},
    every_hanging_transaction_committed: {"skip_rate": 0.3},
    windows_closed_by_the_clock: {"shards": 1},
    windows_closed_ahead_of_forwarded_outcomes: {"shards": 3},
    budget_granted_before_it_is_released: {"shards": 3},
    every_shard_given_a_whole_limit: STEADY | {"shards": 3},
    a_part_of_a_cost_frees_the_rest: STEADY | {"shards": 1, "has_tight_bills": True},
    the_requests_own_bound_ignored: {},
    one_key_spelt_two_ways: {},
    a_cancellation_refunds_nothing: {},
    overruns_not_counted: {},
    a_period_granted_again_after_a_jump: STEADY | {"shards": 1, "jump_rate": 0.6},
    windows_left_in_the_future_after_a_jump: {"jump_rate": 0.6},
    edited_amounts_kept_from_the_other_shards: {"shards": 2, "edit_rate": 0.25},
    events_judged_by_a_shard_with_another_file: {"shards": 3, "edit_rate": 0.5},
    silence_taken_for_failure: {"default_reward": "unknown"},
    a_candidate_left_out: {"has_open_actions": True},
    none_given_a_chance_under_must_act: {"must_act": True},
    the_directory_left_out_of_the_journal: {"shards": 3, "subject": "from the start", "failure_rate": 0.02},
    the_time_of_an_outcome_ignored: {"shards": 1, "subject": "from the start"},
    open_bytes_forgotten_in_a_restart: {"shards": 1, "has_prose": True, "max_open_bytes": 3000, "edit_rate": 0.5},
}


@pytest.mark.parametrize("plant", FAULTS)
async def test_the_auditor_catches_a_planted_fault(plant, monkeypatch):
    async def many_seeds():
        for seed in range(200):
            # With these, a recovery may find the journal broken before any audit is reached.
            with suppress(*[JournalError] if plant in (no_fencing, every_hanging_transaction_aborted) else []):
                await simulate(seed, **FAULTS[plant])

    if plant is not budget_granted_before_it_is_released:  # that money is seldom spent; the others show in the topics
        monkeypatch.setattr(World, "check_allowances", lambda _: None)
    plant(monkeypatch)
    with pytest.raises(AuditError):
        await many_seeds()
