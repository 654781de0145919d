"""The HTTP API of a real worker: its answers, its refusals and its limits."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPResponse
from pathlib import Path

import pytest
import schemathesis
from hypothesis import settings
from schemathesis import checks

from satchel.contract.http import MAX_BODY_BYTES, MAX_LIST_LENGTH
from satchel.contract.misspellings import INSPECTED_EVENTS
from satchel.service.http.routes import MAX_WAITING_EVENTS
from satchel.service.http.server import MAX_CONNECTIONS, MAX_HELD_BYTES
from support.broker import free_port
from support.http_api import CAMPAIGN, TOKEN, call, connect
from support.processes import eventually, satchel

DOCUMENT = Path(__file__).parents[2] / "schemas/openapi.json"
HEAD = f"POST /v1/decide HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n".encode()


def status(api):
    return call(api.url, "/v1/status").body


def test_a_context_gets_a_decision_and_a_list_gets_a_list_in_order(api):
    one = call(api.url, "/v1/decide", {"id": "one", "actions": ["large"]}).body
    assert (one["id"], one["probabilities"]["small"], one["reason"]) == ("one", 0, "policy")
    many = call(api.url, "/v1/decide", [{"id": 7}, {}, {"id": "one"}, {"id": "7"}, {"id": None}]).body
    assert [many[0]["id"], many[2]["id"], many[3]["id"]] == ["7", "one", "7"]
    assert many[2] == one | {"reason": "repeated"}
    assert (many[0]["reason"], many[3]) == ("policy", many[0] | {"reason": "repeated"})
    assert many[1]["id"] != many[4]["id"]
    assert call(api.url, "/v1/decide", []).body == []


def test_a_context_is_read_alike_on_one_line_on_several_and_in_a_list(api):
    call(api.url, "/v1/decide", [{}] * INSPECTED_EVENTS)  # only later ones are taken as they are
    for place, wrap in enumerate(["%s", "%s\n", "[%s]"]):
        good = b'{"id": %d, "actions": ["large"], "features": {"x": NaN}}' % (9000 + place)
        answer = call(api.url, "/v1/decide", wrap.encode() % good).body
        [answer] = answer if place == 2 else [answer]
        assert (answer["id"], answer["probabilities"]["small"]) == (str(9000 + place), 0)
        refusal = call(api.url, "/v1/decide", wrap.encode() % b'{"id": "a", "actions": ["huge"]}')
        assert (refusal.status, "context 0 (id 'a'): actions" in refusal.body["error"]) == (422, True)


def test_a_status_shows_the_outcomes_that_were_just_accepted(api):
    ids = [each["id"] for each in call(api.url, "/v1/decide", [{}] * 50).body if each["action"] != "none"]
    before = status(api)
    reply = call(api.url, "/v1/outcomes", [{"id": each, "reward": 0.5, "final": True} for each in ids])
    assert (reply.status, reply.body) == (202, {"accepted": len(ids)})
    assert ids
    eventually(lambda: status(api)["reward"] == before["reward"] + len(ids) / 2)


@pytest.mark.parametrize(
    ("path", "body", "code", "cause"),
    [
        ("/v1/decide", b"", 400, "the body is not JSON"),
        ("/v1/decide", b"\xff\xfe{}", 400, "not UTF-8"),
        ("/v1/decide", b"[" * 100_000, 400, "nested"),
        ("/v1/decide", b'"text"', 422, "should be a JSON object"),
        ("/v1/decide", b'{"id": "\\ud800"}', 422, "id"),
        ("/v1/decide", {"id": ""}, 422, "id"),
        ("/v1/decide", b'{"id": "a", "time": -%s}' % (b"9" * 400), 422, ""),
        ("/v1/decide", b'{"id": %s}' % (b"[" * 1000 + b"]" * 1000), 422, ""),
        ("/v1/decide", [{}, {"id": "b", "actions": ["huge"]}], 422, "context 1 (id 'b'): actions"),
        ("/v1/decide", {"features": {"text": "x" * 600_000}}, 422, "bytes"),
        ("/v1/decide", [{}] * (MAX_LIST_LENGTH + 1), 413, "1,001 events"),
        ("/v1/outcomes", [{"id": "a", "reward": 1}, {"id": "a", "cost": {"eur": 1}}], 422, "outcome 1"),
        ("/v1/outcomes", b'{"id": "a", "reward": NaN}', 422, "reward"),
        ("/v1/outcomes", {"reward": 1}, 422, "id"),
        ("/v1/nothing", None, 404, "/v1/decide"),
        ("/v1/decide", None, 405, "POST"),
    ],
    ids=lambda value: value if isinstance(value, str | int) else "",
)
def test_a_bad_request_is_refused_whole_with_its_cause(api, path, body, code, cause):
    before, reply = status(api), call(api.url, path, body)
    assert reply.status == code
    assert cause in reply.body["error"]
    assert all(status(api)[count] == before[count] for count in ("rounds", "outcomes", "waiting_outcomes"))


def test_a_body_is_read_as_people_send_it(api):
    assert call(api.url, "/v1/decide", b'\xef\xbb\xbf{"features": {"x": NaN, "big": 1e400}}').status == 200
    assert call(api.url, "/v1/decide", b"{}", Content_Encoding="gzip").status == 415
    with connect(api.url) as connection:
        connection.sendall(HEAD + b"Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n")
        assert b" 100 " in connection.recv(1000)
        connection.sendall(b"1\r\n{\r\n1\r\n}\r\n0\r\n\r\n")
        assert b" 200 " in connection.recv(1000)


@pytest.mark.parametrize("token", [None, "wrong", TOKEN + "x", TOKEN[:-1], "é"])
def test_the_token_guards_every_route_but_the_document(api, token):
    for path, body in (("/v1/decide", {}), ("/v1/outcomes", {"id": "a"}), ("/v1/status", None)):
        assert call(api.url, path, body, token).status == 401
    assert call(api.url, "/openapi.json", token=token).body == json.loads(DOCUMENT.read_text())


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (HEAD.replace(b"Authorization:", b"Authorization :"), "not valid HTTP"),
        (HEAD + b"Content-Length: -1\r\n", "not valid HTTP"),
        (HEAD + b"Cookie: %s\r\n" % (b"x" * 9000), "8,190 bytes"),
        (HEAD.replace(b"decide", b"x" * 9000), "8,190 bytes"),
    ],
    ids=["space", "length", "long header", "long URL"],
)
def test_a_malformed_request_gets_a_json_error_and_is_neither_quoted_nor_logged(api, sent, cause):
    with connect(api.url) as connection:
        connection.sendall(sent + b"\r\n")
        (response := HTTPResponse(connection)).begin()
        assert (response.status, response.headers["Content-Type"]) == (400, "application/json")
        error = json.load(response)["error"]
    assert cause in error
    assert TOKEN not in error + api.log_file.read_text()


def test_a_chunked_body_counts_by_the_bytes_that_have_arrived(api):
    with ExitStack() as stack:

        def begin(size):
            connection = stack.enter_context(connect(api.url))
            connection.sendall(HEAD + b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n" % (size, b" " * size))
            return connection

        for connection in [begin(1) for _ in range(48)]:
            connection.sendall(b"2\r\n{}\r\n0\r\n\r\n")
            assert b" 200 " in connection.recv(1000)
        assert b" 413 " in begin(MAX_BODY_BYTES + 1).recv(1000)
        for _ in range(MAX_HELD_BYTES // MAX_BODY_BYTES):
            begin(MAX_BODY_BYTES - 1)
        eventually(lambda: call(api.url, "/v1/outcomes", b"[%s]" % (b" " * 100)).status == 429)
    eventually(lambda: call(api.url, "/v1/decide", {}).status == 200)


def test_without_a_token_only_this_machine_and_no_web_page_may_call(start, tmp_path):
    (path := tmp_path / "campaign.toml").write_text(CAMPAIGN.format(name="open", budget=10**6))
    refused = satchel("run", path, "--bus", tmp_path / "bus.db", "--http", "0.0.0.0:0", "--metrics", "off")
    assert (refused.returncode, "set SATCHEL_HTTP_TOKEN" in refused.stderr) == (1, True)
    url = start(path, "--bus", tmp_path / "bus.db", "--http", "127.0.0.1:0").url
    assert call(url, "/v1/decide", {}, None).status == 200
    assert call(url, "/v1/decide", {}, None, Origin="https://example.org").status == 403


def test_a_long_body_is_refused_before_it_is_sent_and_bodies_in_all_are_bounded(api):
    with ExitStack() as stack:

        def announce(size):
            connection = stack.enter_context(connect(api.url))
            connection.sendall(HEAD + b"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n" % size)
            return connection.recv(1000)

        assert b" 413 " in announce(MAX_BODY_BYTES + 1)
        assert all(b" 100 " in announce(MAX_BODY_BYTES) for _ in range(MAX_HELD_BYTES // MAX_BODY_BYTES))
        reply = call(api.url, "/v1/decide", {})
        assert (reply.status, reply.headers["Retry-After"]) == (429, "1")
    eventually(lambda: call(api.url, "/v1/decide", {}).status == 200)


def test_connections_are_bounded(api):
    with ExitStack() as stack:
        for _ in range(MAX_CONNECTIONS):
            connection = stack.enter_context(connect(api.url))
            connection.sendall(b"GET /none HTTP/1.1\r\nHost: x\r\n\r\n")
            connection.recv(1000)
        reply = call(api.url, "/v1/status")
        assert (reply.status, reply.body) == (503, {"error": "the server has too many connections"})
    eventually(lambda: call(api.url, "/v1/status").status == 200)


def test_with_no_bus_the_queue_is_bounded_and_callers_are_told_to_retry(start, tmp_path):
    (path := tmp_path / "campaign.toml").write_text(CAMPAIGN.format(name="cut-off", budget=1))
    running = start(path, "--kafka", f"127.0.0.1:{free_port()}", "--http", "127.0.0.1:0")
    calls = MAX_WAITING_EVENTS // MAX_LIST_LENGTH + 1
    bodies = [[{"id": f"{each}-{n}"} for n in range(MAX_LIST_LENGTH)] for each in range(calls)]
    paths = ["/v1/decide", "/v1/outcomes"] * calls
    with ThreadPoolExecutor(calls) as pool:
        replies = list(pool.map(lambda path, body: call(running.url, path, body), paths, bodies))
    assert sorted(reply.status for reply in replies) == [429] + [503] * (calls - 1)
    assert all("Retry-After" in reply.headers for reply in replies)
    assert running.metric("satchel_http_responses_total", code="503") == calls - 1


@schemathesis.openapi.from_path(DOCUMENT).exclude(path_regex="/campaigns/").parametrize()  # the same routes
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
def test_requests_made_from_the_openapi_document_get_the_answers_that_it_lists(api, case):
    wanted = [checks.not_a_server_error, checks.response_schema_conformance, checks.content_type_conformance]
    case.call_and_validate(api.url, headers={"Authorization": f"Bearer {TOKEN}"}, checks=wanted)
