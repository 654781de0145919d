"""A command gets past a record that it cannot read, and says where it is and why."""

import asyncio
import json

import pytest
from typer.testing import CliRunner

from satchel import Campaign
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.cli.common.options import UsageError
from satchel.cli.main import app
from satchel.core.events.parser import EventParser
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState

DEEP = b'"features":%s,"features":{}' % (b"[" * 1010 + b"]" * 1010)  # as an older release let into the history


@pytest.fixture
def command(tmp_path):
    """Runs a command on a bus with five closed rounds, and four records in the history that cannot be read."""
    (path := tmp_path / "c.toml").write_text('name = "c"\nmust_act = true\n[actions.a]\n[actions.b]\n')
    campaign = Campaign.load(path)
    topics = ShardPartitions(campaign, 0)

    async def fill():
        bus = await SqliteBus.connect(tmp_path / "bus.db")
        await ensure_topics(bus, campaign, 1)
        await bus.send(topics.history, [(None, b"\xff"), (None, None)])
        await bus.send(topics.contexts, [(None, b'{"id":"r%d","features":{}}' % n) for n in range(5)])
        await bus.send(topics.outcomes, [(None, b'{"id":"r%d","reward":1,"final":true}' % n) for n in range(5)])
        async with start_runner(bus, Assignment(campaign, Settings.model_construct(), MetricsState(campaign))):
            pass
        good = (await read_all(bus, topics.history))[-1].value
        bad = [good.replace(b'"features":{}', DEEP), good.replace(b'"time":', b'"time":1e300,"was":')]
        await bus.send(topics.history, [(None, value) for value in bad])
        await bus.close()

    asyncio.run(fill())
    return lambda name, *more: CliRunner().invoke(app, [name, *map(str, (path, *more, "--bus", tmp_path / "bus.db"))])


@pytest.fixture
def faulty_parser(monkeypatch):
    """From its call on, the round r2 raises an error that nothing foresees."""
    context = EventParser.context

    def read(parser, event):
        return 1 / 0 if b'"r2"' in event else context(parser, event)

    return lambda: monkeypatch.setattr(EventParser, "context", read)


def test_report_and_export_leave_out_what_they_cannot_read(command, tmp_path):
    for result in (command("report", "--out", tmp_path / "r.html"), command("export", tmp_path / "log.jsonl")):
        assert result.exit_code == 0, result.exception
        assert "c.history, partition 0, offset 0: is not a history event" in result.stderr
        assert "offset 7: it is nested too deeply" in result.stderr
        assert "Left out 4 records that could not be read." in result.stderr
    assert len((tmp_path / "log.jsonl").read_text().splitlines()) == 5
    assert command("tail", "history").stdout_bytes.count(b"\n") == 9


def test_replay_and_send_get_past_an_unforeseen_error(command, faulty_parser, tmp_path):
    faulty_parser()
    (tmp_path / "in.jsonl").write_text('{"id": "r2"}\n{"id": "r9"}\n')
    for arguments, told in [
        (["replay"], "Replayed 5 decisions"),
        (["replay", "--plain"], "Replayed 4 decisions"),
        (["send", "contexts", tmp_path / "in.jsonl"], "Sent 2"),
    ]:
        result = command(*arguments)
        assert result.exit_code == 0, result.exception
        assert told in result.output
        assert "reading it failed (ZeroDivisionError" in result.stderr


def test_resend_sends_the_letters_that_it_can(command, tmp_path):
    letter = {"topic": "c.contexts", "partition": 0, "offset": 1, "cause": "", "truncated": False, "time": 1}
    odd = [{"value_base64": "A"}, {"topic": "c.control", "value": "{}"}, {"offset": "x"}, {"value": '{"id": "new"}'}]
    (tmp_path / "letters").write_text("\n".join(json.dumps(letter | each) for each in odd))
    result = command("resend", tmp_path / "letters")
    assert all(f"letters, line {number}: " in result.stderr for number in (1, 2, 3))
    assert "Sent 1 to c.contexts." in result.stderr
    assert isinstance(result.exception, UsageError)
