"""TLS, SASL and ACLs, on the real broker's secure listeners."""

import asyncio
import json
import logging
import os
import re
import ssl
import traceback
from pathlib import Path

import pytest
import trustme

import satchel as library
from satchel.bus.base import BusError, BusRefusalError, Partition
from satchel.bus.kafka import KafkaBus
from satchel.bus.reading import read_all
from satchel.service.config.security import REVEALED, Security, SecurityArguments, variable
from satchel.service.config.settings import Settings, SettingsError
from satchel.service.config.topics import ensure_topics, open_bus
from satchel.service.telemetry import http
from satchel.service.telemetry.state import ProcessState
from support.acls import grant
from support.broker import PASSWORD, USER, write_certificates
from support.processes import eventually, satchel

PAGE = Path(__file__).parents[2] / "docs" / "how-to" / "security.md"
CAMPAIGN = """
name = "{}"
horizon = 10_000
budgets = {{ usd = 5000 }}
actions = {{ small = {{ cost = {{ usd = 0.1 }} }}, large = {{ cost = {{ usd = 1 }} }} }}
"""
TLS = {"tls_ca": "ca.pem"}
MUTUAL = TLS | {"tls_cert": "client.pem", "tls_key": "client.key"}
LOGIN = {"sasl_username": USER, "sasl_password": PASSWORD}
UNENCRYPTED = LOGIN | {"security_protocol": "sasl_plaintext"}
WRONG = {"sasl_password": f"{PASSWORD}?"}


def add_files(folder):
    stranger = trustme.CA()
    stranger.cert_pem.write_to_path(folder / "other-ca.pem")
    stranger.issue_cert("client.test").private_key_and_cert_chain_pem.write_to_path(folder / "stranger.pem")
    (folder / "password").write_text(f"{PASSWORD}\n")
    (folder / "empty").touch()


@pytest.fixture
def files(tmp_path, monkeypatch):
    write_certificates(tmp_path)
    add_files(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def kafka(broker, monkeypatch):
    """The listeners' addresses, with the broker's certificates in the working directory."""
    add_files(broker.folder)
    monkeypatch.chdir(broker.folder)
    return broker.addresses | {"PLAINTEXT": broker.address}


@pytest.fixture
def campaign(name, tmp_path):
    (path := tmp_path / "campaign.toml").write_text(CAMPAIGN.format(name))
    return path


def documented_acls():
    """The ACLs are read from the page's table, so that the tests check what the page says."""
    rows = re.findall(r"^\| (Topic|Group|TransactionalId) \| (.+) \| (.+) \|$", PAGE.read_text(), re.MULTILINE)
    return {
        (kind, resource.strip("`"), operation)
        for kind, resources, operations in rows
        for resource in resources.split(", ")
        for operation in operations.split(", ")
    }


async def create_topics(broker, campaign, partitions=1):
    async with open_bus(Settings.resolve(kafka=broker.address)) as bus:
        await ensure_topics(bus, library.Campaign.load(campaign), partitions)


def variables(**settings):
    return os.environ | {variable(setting): value for setting, value in settings.items()}


def assert_one_line_without_the_password(error):
    assert "\n" not in str(error)
    assert PASSWORD not in "".join(traceback.format_exception(error))


async def until(condition, serving):
    async with asyncio.timeout(60):
        while not condition():
            assert not serving.done(), serving.result()
            await asyncio.sleep(0.02)


@pytest.mark.parametrize(
    ("given", "protocol"),
    [
        ({}, "PLAINTEXT"),
        (TLS, "SSL"),
        ({"tls_cert": "stranger.pem"}, "SSL"),
        (LOGIN, "SASL_SSL"),
        (LOGIN | {"security_protocol": "Sasl-SSL", "sasl_mechanism": "scram_sha_512"}, "SASL_SSL"),
    ],
)
def test_the_protocol_follows_from_the_variables(files, monkeypatch, given, protocol):
    for setting, value in given.items():
        monkeypatch.setenv(variable(setting), value)
    assert Settings.resolve(kafka="9092").client_options()["security_protocol"] == protocol


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"security_protocol": "tls"}, "security_protocol: should be 'PLAINTEXT', 'SSL'"),
        ({"sasl_mechanism": "gssapi"}, "sasl_mechanism: should be 'PLAIN'"),
        (TLS | {"security_protocol": "plaintext"}, "SATCHEL_TLS_CA is set, but"),
        (LOGIN | {"security_protocol": "ssl"}, "SATCHEL_SASL_USERNAME is set, but"),
        ({"sasl_password": PASSWORD}, "needs SATCHEL_SASL_USERNAME"),
        ({"sasl_username": USER}, "needs SATCHEL_SASL_PASSWORD"),
        (UNENCRYPTED, "needs SATCHEL_SASL_MECHANISM"),
        (LOGIN | {"sasl_password_file": "password"}, "both SATCHEL_SASL_PASSWORD and"),
        (LOGIN | {"sasl_password": PASSWORD.encode()}, "sasl_password: should be UTF-8 text"),
        (LOGIN | {"sasl_password": f"{PASSWORD}\udcff"}, "sasl_password: should be UTF-8 text"),
        ({"sasl_username": USER, "sasl_password_file": PASSWORD}, "SATCHEL_SASL_PASSWORD_FILE: cannot read"),
        ({"sasl_username": USER, "sasl_password_file": "empty"}, "SATCHEL_SASL_PASSWORD_FILE: the file is empty"),
        ({"tls_ca": "absent.pem"}, "SATCHEL_TLS_CA: cannot read absent.pem: No such file"),
        ({"tls_ca": "."}, "SATCHEL_TLS_CA: . is not a regular file"),
        ({"tls_ca": "password"}, "SATCHEL_TLS_CA: password holds no certificate"),
        ({"tls_key": "client.key"}, "SATCHEL_TLS_CERT is not"),
        ({"tls_cert": "client.pem"}, "name one in SATCHEL_TLS_KEY"),
        (MUTUAL | {"tls_cert": "client.key"}, "SATCHEL_TLS_CERT: client.key holds no certificate"),
        (MUTUAL | {"tls_key": f"-----BEGIN {PASSWORD}"}, "SATCHEL_TLS_KEY should be a file's path"),
        (MUTUAL | {"tls_key": "stranger.pem"}, "not a usable pair"),
        (MUTUAL | {"tls_key": "encrypted.key"}, "set SATCHEL_TLS_KEY_PASSWORD"),
        (MUTUAL | {"tls_key": "encrypted.key", "tls_key_password": f"{PASSWORD}?"}, "PASSWORD does not open"),
        (LOGIN | {"bus": "bus.db"}, "name one bus"),
        (TLS | {"bus": "bus.db", "kafka": None}, "tls_ca: is for Kafka"),
    ],
)
def test_a_bad_setting_is_named(files, given, message):
    with pytest.raises(SettingsError, match=message) as caught:
        Settings.resolve(**{"kafka": "9092"} | given)
    assert_one_line_without_the_password(caught.value)


def test_arguments_hide_variables(files, monkeypatch):
    monkeypatch.setenv("SATCHEL_SASL_PASSWORD", "stale")
    settings = Settings.resolve(kafka="9092", sasl_username=USER, sasl_password_file="password")
    assert settings.client_options()["sasl_plain_password"] == PASSWORD
    assert Settings.resolve(bus="bus.db").bus


def test_secrets_are_masked_for_all_but_the_learner(files):
    settings = Settings.resolve(kafka="9092", tls_key_password=PASSWORD, **LOGIN, **MUTUAL)
    assert PASSWORD not in f"{settings} {settings!r} {settings.model_dump()} {settings.model_dump_json()}"
    assert Settings.model_validate_json(settings.model_dump_json(context=REVEALED)) == settings


async def test_serve_takes_every_setting_and_names_a_mistyped_one(campaign):
    assert SecurityArguments.__annotations__.keys() == Security.model_fields.keys()
    with pytest.raises(TypeError, match="sasl_pasword") as caught:
        await library.serve(campaign, sasl_pasword=PASSWORD)
    assert_one_line_without_the_password(caught.value)


@pytest.mark.parametrize("address", [None, "0", ":0"])
def test_metrics_listen_on_loopback_unless_a_host_is_named(caplog, monkeypatch, address):
    monkeypatch.setattr(http, "DEFAULT_METRICS", http.DEFAULT_METRICS.replace("9464", "0"))
    with caplog.at_level(logging.INFO), http.metrics_server(address, ProcessState()):
        assert caplog.records[-1].host == "127.0.0.1"


@pytest.mark.parametrize(
    ("listener", "given"),
    [
        ("SSL", MUTUAL | {"tls_key": "encrypted.key", "tls_key_password_file": "password"}),
        ("SASL_SSL", TLS | LOGIN),
        ("SASL_SSL", TLS | LOGIN | {"sasl_mechanism": "scram-sha-256"}),
        ("SASL_SSL", TLS | LOGIN | {"sasl_mechanism": "scram-sha-512"}),
        ("SASL_PLAINTEXT", UNENCRYPTED | {"sasl_mechanism": "plain"}),
    ],
)
async def test_records_pass_each_way_in_to_kafka(broker, kafka, name, caplog, listener, given):
    grant(broker, name, [("Topic", "NAME", operation) for operation in ("Create", "Read", "Write")])
    caplog.set_level(logging.DEBUG)
    async with open_bus(Settings.resolve(kafka=kafka[listener], **given)) as bus:
        await bus.create_topic(name, 1, {})
        await bus.send(Partition(name, 0), [(None, b"hello")])
        assert [record.value for record in await read_all(bus, Partition(name, 0))] == [b"hello"]
    assert "MetadataRequest" in caplog.text
    assert PASSWORD not in caplog.text
    assert ("sent unencrypted" in caplog.text) == (listener == "SASL_PLAINTEXT")


@pytest.mark.parametrize(
    ("listener", "given", "message"),
    [
        ("SASL_SSL", TLS | LOGIN | WRONG, "authentication failed"),
        ("SASL_SSL", TLS | LOGIN | WRONG | {"sasl_mechanism": "scram-sha-512"}, "authentication failed"),
        ("SASL_SSL", LOGIN | {"tls_ca": "other-ca.pem"}, "not trusted"),
        ("SASL_SSL", LOGIN, "not trusted"),
        ("SASL_SSL", TLS, "asks for SASL"),
        ("SSL", {}, "expects TLS"),
        ("SSL", TLS, "client certificate"),
        ("SSL", TLS | {"tls_cert": "stranger.pem"}, "client certificate"),
        ("SSL", MUTUAL | LOGIN, "does not use SASL"),
        ("MISNAMED", TLS, "at localhost:.* another host name"),
        ("SASL_PLAINTEXT", UNENCRYPTED | {"sasl_mechanism": "scram-sha-512"}, "to PLAIN or SCRAM-SHA-256"),
        ("PLAINTEXT", TLS, "does not use TLS"),
    ],
)
async def test_kafka_turning_the_service_away_ends_it_with_the_cause(kafka, campaign, listener, given, message):
    with pytest.raises(BusRefusalError, match=message) as caught:
        await asyncio.wait_for(library.serve(campaign, kafka=kafka[listener], metrics="off", **given), 30)
    assert_one_line_without_the_password(caught.value)


async def test_kafka_with_a_plain_private_authority_is_trusted_under_the_defaults_of_python_3_13(kafka, monkeypatch):
    def strict(**options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    create = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", strict)
    async with open_bus(Settings.resolve(kafka=kafka["SSL"], **MUTUAL | {"tls_ca": "plain-ca.pem"})):
        pass
    options = {"security_protocol": "SSL", "ssl_context": strict(cafile="plain-ca.pem")}
    with pytest.raises(BusRefusalError, match=r"fails verification .*key usage") as caught:
        await KafkaBus.connect(kafka["SSL"], options)
    assert "SATCHEL_TLS_CA" not in str(caught.value)


async def test_kafka_under_another_name_is_refused(kafka):
    with pytest.raises(BusRefusalError, match="another host name"):
        async with open_bus(Settings.resolve(kafka=kafka["SSL"].replace("127.0.0.1", "localhost"), **MUTUAL)):
            pass


@pytest.mark.parametrize("given", [{}, {"security_protocol": "ssl"}])
async def test_a_port_that_only_hangs_up_is_worth_another_try(given):
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0) as proxy:
        with pytest.raises(BusError, match="no broker answers"):
            async with open_bus(Settings.resolve(kafka=str(proxy.sockets[0].getsockname()[1]), **given)):
                pass


async def test_a_service_that_kafka_once_admitted_waits_for_a_rotated_password(
    kafka, campaign, tmp_path, caplog, monkeypatch
):
    async def lose_the_connection(*_):
        admissions.append(True)
        secret.write_text("not yet valid")
        raise BusError("the connection was lost")

    admissions = []
    (secret := tmp_path / "password").write_text(PASSWORD)
    monkeypatch.setattr("satchel.service.campaign_service.ensure_topics", lose_the_connection)
    login = TLS | {"sasl_username": USER, "sasl_password_file": secret}
    serving = asyncio.create_task(library.serve(campaign, kafka=kafka["SASL_SSL"], metrics="off", **login))
    try:
        await until(lambda: re.search("authentication failed.*trying again", caplog.text), serving)
        secret.write_text(PASSWORD)
        await until(lambda: len(admissions) == 2, serving)
    finally:
        serving.cancel()
        await asyncio.wait([serving])


@pytest.mark.parametrize(
    ("lacking", "message"),
    [
        (("Topic", "NAME.outcomes", "Read"), "NAME.outcomes is missing or hidden"),
        (("Topic", "NAME.contexts", "Read"), "Read on one of NAME.contexts"),
        (("Topic", "NAME.history", "Read"), "to read.* topic NAME.history"),
        (("Topic", "NAME.journal", "Write"), "to commit.* topic NAME.journal"),
        (("Group", "satchel.NAME", "Read"), "the group satchel.NAME"),
        (("TransactionalId", "satchel.NAME.*", "Write"), "Write on the transactional id"),
    ],
)
async def test_a_right_that_kafka_withholds_is_named(broker, kafka, name, campaign, lacking, message):
    await create_topics(broker, campaign)
    grant(broker, name, documented_acls() - {lacking} | {("Topic", "NAME.contexts", "Describe")})
    with pytest.raises(BusRefusalError, match=message.replace("NAME", name)) as caught:
        await asyncio.wait_for(library.serve(campaign, kafka=kafka["SSL"], metrics="off", **MUTUAL), 30)
    assert_one_line_without_the_password(caught.value)


def test_a_password_that_kafka_refuses_is_one_line_and_exit_1(kafka, campaign):
    finished = satchel("run", campaign, env=variables(kafka=kafka["SASL_SSL"], metrics="off", **TLS | LOGIN | WRONG))
    [line] = finished.stderr.splitlines()
    assert (finished.returncode, "authentication failed" in line, PASSWORD in line) == (1, True, False)


def test_the_documented_kafka_acls_are_enough_to_decide_and_learn(broker, kafka, name, campaign, start, monkeypatch):
    async def send(role, events):
        async with open_bus(Settings.resolve(kafka=broker.address)) as bus:  # to one partition, so half are forwarded
            await bus.send(Partition(f"{name}.{role}", 0), [(None, json.dumps(event).encode()) for event in events])

    asyncio.run(create_topics(broker, campaign, 2))
    grant(broker, name, documented_acls())
    login = {"kafka": kafka["SASL_SSL"], "sasl_mechanism": "SCRAM-SHA-512", "sasl_username": USER} | TLS
    with monkeypatch.context() as patch:
        patch.setenv("SATCHEL_SASL_PASSWORD", PASSWORD)
        running = start(campaign, *(f"--{setting.replace('_', '-')}={value}" for setting, value in login.items()))
    asyncio.run(send("contexts", [*({"id": number} for number in range(200)), "a dead letter"]))
    running.ready()
    eventually(lambda: running.metric("satchel_decisions_total") == 200)
    asyncio.run(send("outcomes", [{"id": number, "reward": 1, "final": True} for number in range(200)]))
    eventually(lambda: running.logs("solved"))
    metrics = running.get("/metrics")[1]
    running.stop()
    status = satchel("status", campaign, "--json", env=variables(**login, sasl_password_file="password"))
    assert json.loads(status.stdout)["rounds"] == 200
    assert PASSWORD not in metrics + running.log_file.read_text() + status.stdout + status.stderr
    problems = {line["message"] for line in running.logs() if line["level"] in ("warning", "error")}
    assert problems <= {"could not trim a topic, which will grow", "sent an event to the dead letters"}
