"""Edits and upgrades under callers. `make upgrade` runs the cases that need a broker or the last release."""

import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from satchel.storage.envelope import FORMAT_VERSION
from support.broker import QUICK_START, Broker
from support.http_api import CAMPAIGN, call
from support.processes import THIS_RELEASE, Release, Running, eventually
from support.rolling import Callers, audit, records

_NEXT_PATH = [str(Path(__file__).parents[1] / "support/next_release"), *filter(None, [os.environ.get("PYTHONPATH")])]
# The flag keeps it from being forked from a process that has already imported this release.
NEXT = Release([sys.executable, "-s", "-m", "satchel"], {"PYTHONPATH": os.pathsep.join(_NEXT_PATH)})
RELEASED = Release([os.environ.get("RELEASED_PYTHON", ""), "-m", "satchel"], {"PYTHONPATH": ""})
# The gate shares its cores with other tests, so only `make upgrade` holds the calls to the client's own timeout.
LOAD = {"pause": 0.25, "timeout": float(os.environ.get("CLIENT_TIMEOUT", "60"))}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.soak)


@pytest.fixture(scope="module")
def usual_broker(tmp_path_factory):
    """As brokers do by default, it lets an empty group wait for more members."""
    delay = {"group.initial.rebalance.delay.ms": 3000}
    running = Broker(tmp_path_factory.mktemp("kafka"), java_flags=QUICK_START, overrides=delay).start()
    yield running
    running.stop()


@pytest.fixture
def bus(kind, tmp_path, request):
    if kind == "embedded":
        return "--bus", tmp_path / "bus.db"
    return "--kafka", request.getfixturevalue("usual_broker").address


@pytest.fixture
def path(name, tmp_path):
    (path := tmp_path / "campaign.toml").write_text(CAMPAIGN.format(name=name, budget=200_000))
    return path


@pytest.fixture
def worker(path, bus, tmp_path, monkeypatch):
    monkeypatch.setenv("SATCHEL_DRAIN", "1s")
    started = []

    def worker(release=THIS_RELEASE, *flags):
        arguments = path, *bus, "--partitions", 2, "--http", "127.0.0.1:0", *flags
        started.append(Running(tmp_path / f"{len(started)}.log", *arguments, release=release))
        stack.callback(started[-1].kill)
        return started[-1]

    with ExitStack() as stack:
        yield worker


@pytest.mark.parametrize("kind", ["embedded", slow("kafka")])
def test_twenty_edits_and_new_workers_lose_no_request(kind, worker, balancer, path, name, bus):
    signalled, watching = balancer.add(worker()), balancer.add(worker(THIS_RELEASE, "--watch"))
    text = path.read_text()
    with Callers(balancer.url, campaign=name, **LOAD) as callers:
        for edit in range(1, 21):
            # Each edit changes the budget, adds a model and removes the one before the last.
            added = "".join(f"[actions.model{n}]\nmax_cost = {{ usd = 1 }}\n" for n in (edit - 1, edit))
            path.write_text(text.replace("200000", str(200_000 + edit)) + added)
            signalled.process.send_signal(signal.SIGHUP)
            for each in (signalled, watching):
                eventually(lambda each=each, edit=edit: len(each.logs("took the edit")) == edit)
            callers.offered = [f"model{edit}", "small"]
            callers.go_on(4)
        for old in (signalled, watching):
            balancer.add(worker())
            old.stop()
            callers.go_on()
    status = audit(callers, path, name, bus)
    assert (status["budgets"]["usd"], status["decisions"]["model20"] > 0) == (200_020, True)
    assert all(line["level"] != "error" for each, _ in balancer.workers for line in each.logs())
    assert len({line["pid"] for line in signalled.logs("started the learner")}) == 1


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("kind", "releases", "ending"),
    [
        ("embedded", "next", "start first"),
        slow("kafka", "next", "stop first"),
        slow("kafka", "released", "start first"),
        slow("kafka", "released", "stop first"),
        slow("kafka", "released", "kill"),
        slow("embedded", "released", "start first"),
    ],
)
def test_a_newer_format_is_written_only_once_no_older_worker_is_left(
    kind, releases, ending, worker, balancer, path, name, bus
):
    older, newer, version = (THIS_RELEASE, NEXT, FORMAT_VERSION) if releases == "next" else (RELEASED, THIS_RELEASE, 2)

    def formats():
        return {value[len(b"SATCHEL")] for role in ("journal", "inbox") for value in records(bus, f"{name}.{role}")}

    first, second = balancer.add(worker(older)), balancer.add(worker(older))
    # A killed worker keeps its shards for a session, whatever replaces it.
    with Callers(balancer.url, **LOAD | ({"timeout": 60} if ending == "kill" else {})) as callers:
        callers.go_on()
        if ending == "stop first":
            first.stop()
        third = balancer.add(worker(newer))
        if ending != "stop first":
            first.stop()
        callers.go_on(100)
        assert (third.metric("satchel_standing_by"), third.metric("satchel_shards")) == (1, 0)
        assert third.logs("standing by")
        assert call(third.url, "/v1/status").body["rounds"] > 0
        assert call(third.url, "/v1/explain", {}).status == 503
        assert max(formats()) == version

        fourth = None if ending == "stop first" else balancer.add(worker(newer))
        second.kill() if ending == "kill" else second.stop()
        fourth = fourth or balancer.add(worker(newer))
        eventually(lambda: [each.metric("satchel_shards") for each in (third, fourth)] == [1, 1])
        eventually(lambda: callers.go_on() or third.logs("solved") or fourth.logs("solved"))

        late = worker(older)
        eventually(lambda: len(late.logs("trying again")) > 0)
        callers.go_on()
        assert (late.get("/readyz")[0], late.logs("deciding")) == (503, [])
        late.stop()
    assert max(formats()) > version
    audit(callers, path, name, bus, newer)
    assert all(line["level"] != "error" for each, _ in balancer.workers for line in each.logs())
