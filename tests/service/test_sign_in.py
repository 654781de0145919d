"""SASL/OAUTHBEARER on the real broker, with a token endpoint on loopback, and the tokens of Amazon MSK's IAM."""

import asyncio
import json
import logging
import os
import sys
import time
import traceback
from base64 import b64decode, urlsafe_b64decode, urlsafe_b64encode
from urllib.parse import parse_qs, unquote_plus, urlsplit

import pytest
from aiohttp import web

from satchel.bus.base import BusError, BusRefusalError, Partition
from satchel.bus.kafka.tokens import TokenError
from satchel.bus.reading import read_all
from satchel.service.config.settings import Settings, SettingsError
from satchel.service.config.topics import open_bus
from support.acls import grant
from support.broker import USER
from support.processes import eventually

SECRET = "s3cret +:/é"
OAUTH = {"sasl_mechanism": "oauthbearer", "sasl_username": USER, "sasl_password": SECRET, "sasl_scope": "kafka"}
MSK = {"sasl_mechanism": "aws_msk_iam"}


class Endpoint:
    def __init__(self):
        self.life, self.issued, self.reply = 3600, [], None

    async def answer(self, request):
        if self.reply:
            return web.Response(**self.reply)
        login = b64decode(request.headers["Authorization"].removeprefix("Basic ")).decode().split(":")
        form = await request.post()
        if list(map(unquote_plus, login)) != [USER, SECRET] or form["grant_type"] != "client_credentials":
            return web.json_response({"error": "invalid_client"}, status=401)
        claims = {"sub": USER, "scope": form["scope"], "exp": time.time() + self.life}
        parts = (
            urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in ({"alg": "none"}, claims)
        )
        self.issued.append(".".join(parts) + ".")
        return web.json_response({"access_token": self.issued[-1], "expires_in": str(self.life)})


@pytest.fixture
async def endpoint():
    endpoint, application = Endpoint(), web.Application()
    application.router.add_post("/token", endpoint.answer)
    runner = web.AppRunner(application)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    endpoint.settings = OAUTH | {"sasl_token_url": f"http://127.0.0.1:{runner.addresses[0][1]}/token"}
    yield endpoint
    await runner.cleanup()


@pytest.fixture
def secured(broker):
    return {"kafka": broker.addresses["SASL_SSL"], "tls_ca": broker.folder / "ca.pem"}


@pytest.fixture(autouse=True)
def made_up_aws(monkeypatch):
    """No source but these variables is left, so nothing reads real credentials or asks a metadata service."""
    for variable in [variable for variable in os.environ if variable.startswith("AWS_")]:
        monkeypatch.delenv(variable)
    for variable in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(variable, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUP")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")


def tokens_of(**given):
    return Settings.resolve(kafka="9092", **given).client_options()["sasl_oauth_token_provider"]


async def test_the_service_decides_and_learns_on_kafka_with_client_credentials(
    broker, secured, endpoint, name, start, tmp_path, monkeypatch
):
    grant(broker, name, [("Topic", "NAME.*", "All"), ("Group", "satchel.NAME", "Read")])
    grant(broker, name, [("TransactionalId", "satchel.NAME.*", "Write")])
    (campaign := tmp_path / "campaign.toml").write_text(f'name = "{name}"\n[actions.a]')
    given = secured | endpoint.settings | {"sasl_extensions": "logicalCluster=lkc-1, identityPoolId=pool-1"}
    monkeypatch.setenv("SATCHEL_SASL_PASSWORD", given.pop("sasl_password"))
    service = start(campaign, *(f"--{setting.replace('_', '-')}={value}" for setting, value in given.items()))
    await asyncio.to_thread(service.ready)
    async with open_bus(Settings.resolve(**given)) as bus:
        for role, fields in (("contexts", {}), ("outcomes", {"reward": 1, "final": True})):
            events = [(None, json.dumps({"id": number} | fields).encode()) for number in range(200)]
            await bus.send(Partition(f"{name}.{role}", 0), events)
    await asyncio.to_thread(eventually, lambda: service.logs("solved"))
    assert service.metric("satchel_decisions_total") == 200
    assert len(endpoint.issued) == 3  # for the worker, its learner and this test, however many connections each has
    assert not any(secret in service.log_file.read_text() for secret in ("s3cret", *endpoint.issued))


async def test_commits_go_on_when_kafka_ends_the_sessions_of_an_expired_token(broker, secured, endpoint, name, caplog):
    grant(broker, name, [("Topic", "NAME", "All"), ("TransactionalId", "NAME", "Write")])
    endpoint.life, partition = 4, Partition(name, 0)
    caplog.set_level(logging.DEBUG)
    async with open_bus(Settings.resolve(**secured | endpoint.settings)) as bus:
        await bus.create_topic(name, 1, {})
        writer = await bus.writer(name, name)
        await writer.commit({partition: [(None, b"before")]}, {})
        issued = len(endpoint.issued)
        await asyncio.sleep(endpoint.life + 0.1)
        await writer.commit({partition: [(None, b"after")]}, {})
        await writer.close()
        assert len(endpoint.issued) > issued
        assert [record.value for record in await read_all(bus, partition)] == [b"before", b"after"]
    assert not any(secret in caplog.text for secret in ("s3cret", *endpoint.issued))


@pytest.mark.parametrize(
    ("given", "reply", "kind", "message"),
    [
        ({"sasl_password": f"{SECRET}?"}, None, BusRefusalError, r"refused the client \(invalid_client\)"),
        ({"sasl_scope": "other"}, None, BusRefusalError, "Kafka at .* refused the token.*SATCHEL_SASL_SCOPE"),
        ({}, {"text": f"<html>{SECRET}"}, BusRefusalError, "gave no access token"),
        ({}, {"status": 307, "headers": {"Location": "/token"}}, BusRefusalError, "status 307"),
        ({}, {"status": 503}, BusError, "status 503"),
    ],
)
async def test_a_failed_sign_in_to_kafka_names_its_cause(secured, endpoint, given, reply, kind, message):
    endpoint.reply = reply
    with pytest.raises(kind, match=message) as caught:
        async with open_bus(Settings.resolve(**secured | endpoint.settings | given)):
            pass
    assert "s3cret" not in "".join(traceback.format_exception(caught.value))


async def test_a_token_outlasts_an_outage_of_its_endpoint_until_it_expires(endpoint, monkeypatch):
    tokens, now = tokens_of(**endpoint.settings), time.time()
    first = await tokens.token()
    endpoint.reply = {"status": 503}
    monkeypatch.setattr(time, "time", lambda: now + 3000)
    assert await tokens.token() == first
    monkeypatch.setattr(time, "time", lambda: now + 4000)
    with pytest.raises(TokenError, match="status 503"):
        await tokens.token()
    endpoint.reply = None
    monkeypatch.setattr(time, "time", lambda: now + 4002)
    assert await tokens.token() == endpoint.issued[1] != first


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (OAUTH, "needs SATCHEL_SASL_TOKEN_URL"),
        (OAUTH | {"sasl_token_url": "http://login.invalid/token"}, "should be an https"),
        (OAUTH | {"sasl_token_url": "https://me:s3cret@localhost/token"}, "no login in it"),
        (OAUTH | {"sasl_token_url": "https://localhost:port"}, "should be an https"),
        (OAUTH | {"sasl_token_url": "https://localhost", "sasl_extensions": "pool"}, "NAME=VALUE"),
        (OAUTH | {"sasl_mechanism": "plain"}, "SATCHEL_SASL_SCOPE is set, but"),
        (MSK, "needs a region"),
        (MSK | {"sasl_username": USER}, "SATCHEL_SASL_USERNAME is set, but"),
    ],
)
def test_a_bad_setting_is_named(given, message):
    with pytest.raises(SettingsError, match=message) as caught:
        tokens_of(**given)
    assert "s3cret" not in str(caught.value)


async def test_an_msk_token_is_a_request_to_connect_signed_for_the_region(monkeypatch, caplog):
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    caplog.set_level(logging.DEBUG)
    token = await tokens_of(**MSK).token()
    query = parse_qs(urlsplit(urlsafe_b64decode(token + "==").decode()).query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    key, _, *scope = query["X-Amz-Credential"][0].split("/")
    assert (key, scope) == ("MADEUP", ["eu-west-1", "kafka-cluster", "aws4_request"])
    assert not any(secret in caplog.text for secret in (query["X-Amz-Signature"][0], "made-up-secret"))


async def test_msk_without_credentials_or_on_another_kafka_says_what_to_check(secured, monkeypatch):
    settings = Settings.resolve(**secured | MSK, sasl_aws_region="eu-west-1")
    with pytest.raises(BusRefusalError, match=r"refused the token.*kafka-cluster:Connect"):
        async with open_bus(settings):
            pass
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(BusError, match="no usable AWS credentials"):
        async with open_bus(settings):
            pass


def test_msk_without_its_extra_names_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer.MSKAuthTokenProvider", None)
    with pytest.raises(SettingsError, match="-m pip install aws-msk-iam-sasl-signer-python`"):
        tokens_of(**MSK, sasl_aws_region="eu-west-1")
