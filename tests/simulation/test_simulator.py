"""A few seeds of the crash simulator, and faults planted to show that it would notice them."""

import pytest

from satchel.bus.sqlite import SqliteWriter, _epoch
from satchel.core.sharding.bank import Bank
from satchel.service.inputs.watermark import InputWatermark, Watermark
from satchel.service.journal.progress import ShardProgress
from support.auditor import AuditError
from support.simulator import Faulty, simulate


@pytest.mark.parametrize("first", range(0, 120, 40))
async def test_the_books_hold_under_faults(first):
    for seed in range(first, first + 40):
        try:
            assert (await simulate(seed))["decisions"]
        except Exception as error:
            error.add_note(f"`make simulate FIRST={seed} COUNT=1` runs this seed again")
            raise


async def test_a_late_cost_on_one_shard_does_not_raise_its_limit():
    assert (await simulate(167))["decisions"]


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
    monkeypatch.setattr(InputWatermark, "__init__", lambda watermark, partition, _: start(watermark, partition, None))


def budget_granted_before_it_is_released(monkeypatch):
    record = Bank.record_grant

    def hasty(bank, number, grant):
        record(bank, number, grant)
        bank.allocations[number].ceiling = grant.limit

    monkeypatch.setattr(Bank, "record_grant", hasty)


@pytest.mark.parametrize(
    "plant",
    [
        commit_without_its_offsets,
        outputs_and_journal_in_two_transactions,
        no_fencing,
        windows_closed_by_the_clock,
        windows_closed_ahead_of_forwarded_outcomes,
        budget_granted_before_it_is_released,
    ],
)
async def test_the_auditor_catches_a_planted_fault(plant, monkeypatch):
    async def many_seeds():
        for seed in range(100):
            await simulate(seed)

    plant(monkeypatch)
    with pytest.raises(AuditError):
        await many_seeds()
