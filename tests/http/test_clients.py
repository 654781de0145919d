"""The clients against a real worker, some of them through a proxy that loses answers."""

import asyncio
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from decimal import Decimal
from urllib.parse import urlsplit

import numpy as np
import pytest

from satchel import Agent, AsyncClient, Client, Context, Decision, Outcome
from satchel.client.events import decision, with_outcome_ids
from support.broker import free_port
from support.campaigns import campaign
from support.http_api import CAMPAIGN, TOKEN, connect
from support.processes import Running, eventually


@pytest.fixture
def client(api):
    with Client(api.url, TOKEN, timeout=60) as opened:
        yield opened


@asynccontextmanager
async def lossy(api, loses):
    """A proxy that passes every request on, and hangs up in place of the answer wherever `loses(request)` holds."""
    connections = []

    async def carry(reader, writer):
        connections.append(writer)
        answers, requests = await asyncio.open_connection("127.0.0.1", urlsplit(api.url).port)

        async def message(stream):
            head = await stream.readuntil(b"\r\n\r\n")
            length = head.lower().partition(b"content-length:")[2].split()
            return head + await stream.readexactly(int(length[0]) if length else 0)

        try:
            while True:
                requests.write(request := await message(reader))
                answer = await message(answers)
                if loses(request):
                    break
                writer.write(answer)
        except asyncio.IncompleteReadError:
            pass
        finally:
            writer.close()
            requests.close()

    async with await asyncio.start_server(carry, "127.0.0.1", 0) as server:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", connections


def test_a_client_takes_and_gives_what_an_agent_does(client):
    features = {"vector": np.arange(3.0), "price": Decimal("1.5"), "tags": {"a"}, 3: np.float32(0.5)}
    decisions = client.decide([{"id": 41, "features": features}, Context(id="model"), {}])
    assert [type(each) for each in decisions] == [Decision] * 3
    assert [each.id for each in decisions[:2]] == ["41", "model"]
    assert decisions[0].probabilities[decisions[0].action] == decisions[0].propensity
    before = client.status().outcomes
    client.observe([Outcome(id="model", reward=1), {"id": 41, "reward": np.float32(0.5)}])
    eventually(lambda: client.status().outcomes == before + 2)


def test_threads_share_a_client_and_long_lists_are_split(client):
    batches = [[{"id": f"t{thread}-{n}"} for n in range(1200)] for thread in range(3)]
    batches.append([{"id": f"wide{n}", "features": {"text": "word " * 80_000}} for n in range(12)])
    with ThreadPoolExecutor(4) as pool:
        for sent, decisions in zip(batches, pool.map(client.decide, batches), strict=True):
            assert [each.id for each in decisions] == [each["id"] for each in sent]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_client_works_on_both_sides_of_a_fork(client):
    client.decide([{}])
    if not (child := os.fork()):
        signal.alarm(60)
        try:
            client.decide([{"id": "child"}])
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert client.decide([{"id": "child"}])[0].reason == "repeated"


def test_each_failure_raises_its_own_error(api, client):
    with pytest.raises(ValueError, match=r"context 1 .*huge"):
        client.decide([{}, {"actions": ["huge"]}])
    with pytest.raises(ValueError, match="in brackets"):
        client.decide({"id": "a"})
    with pytest.raises(ValueError, match="finite"):
        client.observe([{"id": "a", "cost": {"usd": float("nan")}}])
    with pytest.raises(PermissionError, match="SATCHEL_HTTP_TOKEN"):
        Client(api.url, "wrong").status()
    with pytest.raises(ConnectionError, match=r"no result in 0\.2 s"):
        Client(f"http://127.0.0.1:{free_port()}", timeout=0.2).decide([{}])
    with pytest.raises(ValueError, match="url"):
        Client("127.0.0.1:8080")


async def test_a_lost_answer_is_asked_for_again_and_counts_once(api):
    seen = set()

    def is_first_try(request):
        return request.startswith(b"POST") and request not in seen and not seen.add(request)

    async with lossy(api, is_first_try) as (url, connections), AsyncClient(url, TOKEN, 60) as client:
        before = await client.status()
        [decision] = await client.decide([{}])
        await client.observe([{"id": decision.id, "cost": {"usd": 0.125}}])
        while (after := await client.status()).repeated_outcomes == before.repeated_outcomes:
            await asyncio.sleep(0.02)
    assert (decision.reason, after.rounds, after.outcomes) == ("repeated", before.rounds + 1, before.outcomes + 1)
    assert len(connections) == 3  # a new one after each loss, and otherwise the same


@pytest.mark.parametrize("gives_up_by", ["timeout", "cancelled task"])
async def test_rounds_that_a_client_gives_up_on_get_their_money_back(api, client, gives_up_by):
    was_decided, before = asyncio.Event(), client.status()

    def is_decision(request):
        return b"/v1/decide" in request and not was_decided.set()

    async with lossy(api, is_decision) as (url, _), AsyncClient(url, TOKEN, timeout=3) as giving_up:
        call = asyncio.create_task(giving_up.decide([{}] * 40))
        await was_decided.wait()
        assert client.status().open_windows > before.open_windows
        if gives_up_by == "cancelled task":
            call.cancel()
        with pytest.raises(ConnectionError if gives_up_by == "timeout" else asyncio.CancelledError):
            await call
    eventually(lambda: client.status().open_windows == before.open_windows)
    assert (client.status().spent, client.status().reserved) == (before.spent, before.reserved)


async def test_a_client_warns_of_an_id_that_it_has_cancelled(api, caplog):
    async with lossy(api, lambda request: b"lost" in request) as (url, _), AsyncClient(url, TOKEN, 3) as client:
        with pytest.raises(ConnectionError):
            await client.decide([{"id": 707, "features": {"answer": "lost"}}])
        await client.decide([{"id": 708}])
        assert "use a new id" not in caplog.text
        await client.decide([{"id": "707"}])
    assert "the id '707' was given up on" in caplog.text


def test_the_api_cancels_an_id_of_its_own_that_it_could_not_deliver(api, client):
    before, body = client.status(), b"[%s]" % b",".join([b"{}"] * 40)
    head = (
        f"POST /v1/decide HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    api.process.send_signal(signal.SIGSTOP)  # so that the caller has gone before the answer is ready
    with connect(api.url) as connection:
        connection.sendall(head.encode() + body)
    api.process.send_signal(signal.SIGCONT)
    eventually(lambda: client.status().cancelled > before.cancelled)
    eventually(lambda: client.status().open_windows == before.open_windows)
    assert client.status().spent == before.spent


async def test_after_three_failures_calls_fail_at_once_until_satchel_answers_again(api):
    is_away, asked = True, []

    def loses(request):
        asked.append(request.split()[1])
        return is_away

    async with lossy(api, loses) as (url, _), AsyncClient(url, TOKEN, 1) as client:
        for failure in await asyncio.gather(*(client.status() for _ in range(3)), return_exceptions=True):
            assert "no result in 1 s" in str(failure)
            assert "at once" not in str(failure)
        for _ in range(20):
            with pytest.raises(ConnectionError, match="fail at once"):
                await client.decide([{}])
        assert b"/v1/decide" not in asked
        is_away = False
        async with asyncio.timeout(30):
            while not client._breaker._prober.done():  # with no call from here
                await asyncio.sleep(0.02)
        assert len(await client.decide([{}])) == 1


def test_the_breaker_can_be_turned_off_and_serves_threads_too():
    for max_failures, opens in ((1, True), (None, False)):
        with Client(f"http://127.0.0.1:{free_port()}", timeout=0.05, max_failures=max_failures) as client:
            for _ in range(4):
                with pytest.raises(ConnectionError) as raised:
                    client.status()
            assert ("at once" in str(raised.value)) == opens
    with pytest.raises(ValueError, match="max_failures"):
        Client("http://127.0.0.1", max_failures=0)


async def test_a_campaigns_name_goes_into_the_routes(api):
    asked = []
    proxy = lossy(api, lambda request: asked.append(request.split()[1]))
    async with proxy as (url, _), AsyncClient(url, TOKEN, 60, campaign="a/b") as client:
        with pytest.raises((ConnectionError, ValueError)):
            await client.decide([{}])
    assert asked == [b"/v1/campaigns/a%2Fb/decide"]


def test_an_outcome_gets_an_id_unless_its_content_tells_a_repeat():
    closing = {"reward": 1, "final": True}
    others = [{"subject": "u"}, {"episode": "e"}, {"id": "r", "replaces": True}, {"id": "r", "partial": "true"}]
    assert with_outcome_ids([closing | {"id": "r"}]) == [closing | {"id": "r"}]
    sent = with_outcome_ids([closing | each for each in others])
    assert len({each.pop("outcome_id") for each in sent}) == len(others)
    assert sent == [closing | each for each in others]


def test_a_decision_keeps_its_group_its_suggestion_and_its_explanation():
    rollout = {"baseline": "none", "share": 0, "baseline_spending": "uncapped"}
    [made] = Agent(campaign(explain=True, rollout=rollout)).decide([{"id": "r"}], now=0)
    assert decision(made.to_dict()).to_dict() == made.to_dict()
    assert made.to_dict().keys() >= {"group", "suggested", "explanation"}


def test_explaining_books_nothing(client):
    before = client.status().rounds
    assert client.explain({"actions": ["small"]})["actions"]["large"]["masked_by"] == "actions"
    assert client.status().rounds == before


async def test_a_retried_outcome_for_a_subject_counts_once(tmp_path):
    """The first copy closes the latest round, so a second would find the one before it."""
    (path := tmp_path / "campaign.toml").write_text(
        'subject = "user"\nmust_act = true' + CAMPAIGN.format(name="s", budget=10**6)
    )
    running, sent = Running(tmp_path / "run.log", path, "--bus", tmp_path / "bus.db", "--http", "127.0.0.1:0"), []

    def loses(request):
        sent.extend([request] * (b"/outcomes" in request))
        return b"/outcomes" in request and len(sent) == 1

    try:
        async with lossy(running.ready(), loses) as (url, _), AsyncClient(url, timeout=60, campaign="s") as client:
            await client.decide([{"features": {"user": "u"}}] * 2)
            await client.observe([{"subject": "u", "reward": 1, "final": True}])
            while (status := await client.status()).outcomes + status.repeated_outcomes < 2:
                await asyncio.sleep(0.02)
    finally:
        running.kill()
    assert (len(sent), status.reward, status.open_windows) == (2, 1, 1)
