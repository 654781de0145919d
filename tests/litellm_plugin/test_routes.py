"""The rule, on the real proxy: a call to a routed group is booked, or free, or refused with the reason."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import pytest

from support.gateway import answerer
from support.processes import eventually

pytestmark = pytest.mark.xdist_group("litellm")

MAKERS = ("openai", "anthropic", "gemini")
BATCH = {"input_file_id": "file-1", "endpoint": "/v1/chat/completions", "completion_window": "24h"}


def text_call(route, group, prompt, stream):
    """The path and the body."""
    messages = [{"role": "user", "content": prompt}]
    if route == "gemini":
        body = {
            "contents": [{"role": "user", "parts": [{"text": prompt}]}],
            "generationConfig": {"maxOutputTokens": 100},
        }
        return f"/v1beta/models/{group}:{'streamGenerateContent?alt=sse' if stream else 'generateContent'}", body
    fields = {
        "responses": {"input": prompt, "max_output_tokens": 100},
        "completions": {"prompt": prompt, "max_tokens": 100},
    }.get(route, {"messages": messages, "max_tokens": 100})
    return f"/v1/{route}", {"model": group, "stream": stream, **fields}


TEXT_CALLS = [
    (route, maker, stream)
    for route in ("chat/completions", "completions", "responses", "messages", "gemini")
    for maker in MAKERS
    for stream in (False, True)
]
OTHER_CALLS = {
    "/v1/embeddings": {"model": "openai", "input": ["Sum up this offer."]},
    "/v1/responses/compact": {"model": "openai", "input": "Sum up this offer."},
    "/openai/deployments/openai/chat/completions": text_call("chat/completions", "openai", "Hi", False)[1],
    "/v1/chat/completions": text_call("chat/completions", "openai-large", "Hi", False)[1],  # a deployment's id
    "/v1/images/generations": {"model": "image_generation", "prompt": "A satchel"},
    "/v1/images/edits": {"model": "image_generation", "prompt": "In red", "image.png": b"\x89PNG\r\n\x1a\n"},
    "/v1/audio/speech": {"model": "audio_speech", "input": "Hello", "voice": "alloy"},
    "/v1/audio/transcriptions": {"model": "audio_transcription", "file.wav": b"RIFF"},
    "/v1/videos": {"model": "video_generation", "prompt": "A satchel"},
    "/v1beta/interactions": {"model": "openai", "input": "Sum up this offer."},
    "/v1/rerank": {"model": "rerank", "query": "offers", "documents": ["An offer"]},
}
BOOKED = {" ".join(map(str, each)): text_call(*each[:2], "Sum up this offer.", each[2]) for each in TEXT_CALLS}
BOOKED |= {path: (path, body) for path, body in OTHER_CALLS.items()}


@pytest.mark.parametrize(("path", "body"), BOOKED.values(), ids=BOOKED)
def test_a_call_is_booked_to_its_team_and_refused_over_the_cap(gateway, path, body):
    with gateway.booking() as bills:
        reply = gateway.call(path, body)
        assert reply.status == 200, reply.text
    assert len(bills) == 1
    with gateway.booking("broke") as bills:
        refusal = gateway.call(path, body, "broke")
    assert "budget_exhausted" in refusal.text
    assert (refusal.status, bills) == (429, [])  # although most of these groups have a fallback


@pytest.mark.parametrize(("team", "count"), [("legal", 1), ("broke", 0)])
async def test_a_realtime_session_is_booked_at_its_end(gateway, team, count):
    url, headers = gateway.urls["proxy"] + "/v1/realtime?model=openai", {"Authorization": f"Bearer sk-{team}"}
    with gateway.booking(team) as bills:
        async with aiohttp.ClientSession() as session, session.ws_connect(url, headers=headers) as socket:
            events = "".join([str(message.data) async for message in socket])
    assert len(bills) == count
    assert ("response.done" if count else "budget_exhausted") in events


def test_a_providers_own_route_is_booked_where_it_names_a_group(gateway):
    body = {"model": "hosted_vllm", "messages": [{"role": "user", "content": "Hi"}]}
    for team, count in (("legal", 1), ("broke", 0)):
        with gateway.booking(team) as bills:
            gateway.call("/vllm/chat/completions", body, team)
        assert len(bills) == count


def test_a_free_model_is_served_over_the_cap(gateway):
    with gateway.booking("broke"):
        assert gateway.call("/v1/moderations", {"model": "moderation", "input": "Hi"}, "broke").status == 200


def is_refused(gateway, path, body, headers=None):
    """Without the package prisma, the proxy turns any error of a batch into a bare 500, and only logs the reason."""
    log, reason = gateway.folder / "proxy.log", "Satchel cannot book a call of the kind"
    start, reply = len(log.read_text()), gateway.call(path, body, headers=headers)
    if reply.status == 500 and "batches" in path:
        return reason in log.read_text()[start:]
    assert reply.status in (200, 400), reply.text
    return reason in reply.text


def test_reading_counting_and_deleting_are_free_even_over_the_cap(gateway):
    with gateway.booking():
        stored = "/v1/responses/" + gateway.call(*text_call("responses", "openai", "Hi", False)).json()["id"]
    rounds, messages = gateway.books.status().rounds, [{"role": "user", "content": "Hi"}]
    calls = [
        ("GET", stored, None, "legal"),  # the proxy keeps a response from other teams
        ("GET", f"{stored}/input_items", None, "legal"),
        ("POST", f"{stored}/cancel", None, "legal"),
        ("DELETE", stored, None, "legal"),
        ("POST", "/v1/messages/count_tokens", {"model": "openai", "messages": messages}, "broke"),
        ("POST", "/utils/token_counter", {"model": "openai", "messages": messages}, "broke"),
        ("POST", "/v1/responses/input_tokens", {"model": "openai", "input": "Hi"}, "broke"),
        ("POST", "/v1/files", {"model": "openai", "purpose": "user_data", "file.txt": b"An offer"}, "broke"),
    ]
    with gateway.booking() as bills:
        for method, path, body, team in calls:
            reply = gateway.call(path, body, team, method)
            assert reply.status == 200, (path, reply.text)
    assert (bills, gateway.books.status().rounds) == ([], rounds)


@pytest.mark.parametrize(
    ("path", "body", "headers"),
    [
        ("/v1/batches", BATCH | {"model": "openai"}, None),
        ("/v1/batches", BATCH | {"model": "openai-small"}, None),
        ("/v1/batches?model=openai", BATCH, None),
        ("/v1/batches", BATCH, {"x-litellm-model": "openai"}),
        ("/v1/evals/eval-1/runs", {"model": "openai", "data_source": {"type": "completions"}}, None),
        (*text_call("chat/completions", "spare, openai", "Hi", True), None),
        ("/v1/realtime/client_secrets", {"model": "openai", "session": {"type": "realtime", "model": "openai"}}, None),
    ],
)
def test_what_cannot_be_booked_is_refused_with_the_reason(gateway, provider, path, body, headers):
    with gateway.booking() as bills:
        assert is_refused(gateway, path, body, headers)
    assert (bills, provider.batches) == ([], [])


def test_a_batch_is_refused_by_its_files_model_unless_that_group_allows_it(gateway, provider):
    line = b'{"custom_id": "1", "method": "POST", "url": "/v1/chat/completions", "body": {"model": "small"}}'
    for group in ("openai", "batched", "plain"):
        file = gateway.call("/v1/files", {"model": group, "purpose": "batch", "file.jsonl": line}).json()
        assert is_refused(gateway, "/v1/batches", BATCH | {"input_file_id": file["id"]}) == (group == "openai")
    assert provider.batches == ["batches"] * 2
    provider.batches.clear()


def test_a_background_response_is_booked_once_whether_or_not_it_is_read(gateway):
    path, body = text_call("responses", "openai", "Sum up this offer.", False)
    with gateway.booking() as bills:
        read, _ = (gateway.call(path, body | {"background": True}).json() for _ in range(2))
        assert read["status"] == "queued"
        for _ in range(2):
            assert gateway.call(f"{path}/{read['id']}", method="GET").json()["status"] == "completed"
    assert len(bills) == 2


@pytest.mark.parametrize(("models", "count"), [("openai,openai", 2), ("openai,spare", 1), ("spare,anthropic", 1)])
def test_each_routed_model_of_a_list_is_booked(gateway, models, count):
    with gateway.booking(but=["spare"]) as bills:
        assert gateway.chat(model=models).status == 200
    assert len(bills) == count


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("route", ["chat/completions", "responses", "messages", "gemini"])
def test_a_fallback_to_another_group_is_booked_to_the_team(gateway, route, stream):
    with gateway.booking() as bills:
        assert answerer(gateway.call(*text_call(route, "openai", "DOWN", stream))) == "spare"
    assert [bill.model for bill in bills] == ["spare"]


def test_a_filtered_answer_and_its_fallback_are_both_booked(gateway):
    with gateway.booking() as bills:
        reply = gateway.chat("FILTER")
    assert (answerer(reply), len(bills), reply.round_id) == ("spare", 2, None)


def test_a_mix_of_everything_goes_through_an_outage(gateway):
    """`make soak-gateway` makes the outage last for 30 seconds."""
    seconds, is_over = float(os.environ.get("OUTAGE_SECONDS", 2)), False

    def ask(caller):
        draw, count = random.Random(caller), 0
        while not is_over:
            route, maker, stream = draw.choice(TEXT_CALLS)
            is_retried = not (stream and route == "completions")  # by LiteLLM, with or without the plug-in
            habit = draw.choice(["", "", "", "FLAKY", "DOWN", "FILTER"]) if is_retried else ""
            path, body = text_call(route, f"{maker}-always", f"Sum up {caller} {count} {habit}", stream)
            body |= (
                {"background": True} if (route, maker, stream, count % 2) == ("responses", "openai", False, 0) else {}
            )
            reply, count = gateway.call(path, body), count + 1
            assert reply.status == 200, (path, body, reply.text)
            assert "Satchel" not in reply.text
            time.sleep(0.05)
        return count

    with gateway.booking() as bills, ThreadPoolExecutor(3) as pool:
        callers = [pool.submit(ask, caller) for caller in range(3)]
        try:
            time.sleep(seconds / 3)
            gateway.service.kill()
            time.sleep(seconds)
            gateway.start_books()
            eventually(lambda: gateway.chat(model="openai-always").round_id)
            time.sleep(seconds / 3)
        finally:
            is_over = True
        requests = sum(caller.result() for caller in callers)
    print(f"{requests} requests and {len(bills)} bills, of {sum(bill.usd for bill in bills):.6f} usd")
    assert len(bills) >= requests > 10
