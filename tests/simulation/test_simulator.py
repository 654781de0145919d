"""A few seeds of the crash simulator, and faults planted to show that it would notice them."""

import pytest

from satchel.bus.sqlite import SqliteWriter
from satchel.service.batch import ByInput
from satchel.service.recovery import Progress
from satchel.service.watermark import Watermark
from support.auditor import AuditError
from support.simulator import Faulty, simulate


@pytest.mark.parametrize("first", range(0, 150, 50))
async def test_the_books_hold_under_faults(first):
    for seed in range(first, first + 50):
        try:
            assert (await simulate(seed))["decisions"]
        except Exception as error:
            error.add_note(f"`make simulate FIRST={seed} COUNT=1` runs this seed again")
            raise


async def test_a_seed_gives_the_same_run_every_time():
    assert await simulate(7) == await simulate(7) != await simulate(8)


def commit_without_its_offsets(monkeypatch):
    note = Progress.note

    def forgetful(progress, batch):
        batch.positions = ByInput(0, 0)
        note(progress, batch)

    monkeypatch.setattr(Progress, "note", forgetful)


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
        writer._epoch = await writer._bus.transact(lambda db: db.execute("SELECT epoch FROM writers").fetchone()[0])
        await commit(
            writer,
            {p: batch for p, batch in messages.items() if "journal" not in p.topic or writer is newest[0]},
            offsets,
        )

    newest, start = [None], SqliteWriter.__init__
    monkeypatch.setattr(
        SqliteWriter, "__init__", lambda writer, *rest: newest.insert(0, writer) or start(writer, *rest)
    )
    monkeypatch.setattr(SqliteWriter, "commit", unfenced)


def windows_closed_by_the_clock(monkeypatch):
    advance = Watermark.advance
    monkeypatch.setattr(Watermark, "advance", lambda watermark, position: advance(watermark, 10**9))


@pytest.mark.parametrize(
    "plant",
    [commit_without_its_offsets, outputs_and_journal_in_two_transactions, no_fencing, windows_closed_by_the_clock],
)
async def test_the_auditor_catches_a_planted_fault(plant, monkeypatch):
    async def many_seeds():
        for seed in range(100):
            await simulate(seed)

    plant(monkeypatch)
    with pytest.raises(AuditError):
        await many_seeds()
