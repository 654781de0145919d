"""Avro, and the client of the schema registry."""

import asyncio
import io
import json
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal

import fastavro
import pytest
import trustme

from satchel.service.config.settings import Settings, SettingsError
from satchel.service.sources.registry import RegistryError, SchemaKey, SchemaRegistry
from satchel.service.sources.translator import Translator
from support.campaigns import campaign
from support.registry import Registry


def record_of(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr("satchel.service.sources.registry.RETRY_SECONDS", 0.01)
    with closing(Registry()) as running:
        yield running


async def read(registry, value, **settings):
    """The record as JSON, or the cause of its refusal."""
    client = SchemaRegistry(Settings.resolve(bus="unused", **{"schema_registry": registry.url} | settings))
    [(_, _, event, cause)] = await Translator(campaign(), client).translate_now("test.contexts", value)
    return json.loads(event) if event else cause


async def test_logical_types_become_json(registry):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 20, "scale": 4}
    whole = money | {"scale": 0}
    at = {"type": "long", "logicalType": "timestamp-millis"}
    schema = record_of("R", usd=money, id=whole, at=at, raw="bytes", maybe=["null", "double"])
    fields = {"usd": Decimal("0.0125"), "id": Decimal(2**60 + 1), "at": datetime(2030, 1, 2, tzinfo=UTC)}
    fastavro.schemaless_writer(payload := io.BytesIO(), schema, fields | {"raw": b"\xff", "maybe": float("nan")})
    expected = {"usd": 0.0125, "id": 2**60 + 1, "at": "2030-01-02T00:00:00+00:00", "raw": "/w==", "maybe": None}
    assert await read(registry, registry.register("r", schema) + payload.getvalue()) == expected


async def test_a_union_of_referenced_types_is_read(registry):
    def reference(name):
        return {"name": name, "subject": f"shop/{name}", "version": 1}

    registry.register("shop/a.User", record_of("a.User", age="int"))
    registry.register("shop/a.Click", record_of("a.Click", by="a.User"), references=[reference("a.User")])
    frame = registry.register("events", ["a.Click", "a.User"], references=[reference("a.Click"), reference("a.User")])
    assert await read(registry, frame + b"\0\x02") == {"by": {"age": 1}}
    assert await read(registry, frame + b"\x02\x04") == {"age": 2}


async def test_a_record_that_can_never_be_read_is_refused_and_not_waited_for(registry):
    frame = registry.register("r", record_of("R", id="string"))
    chain = registry.register("chain", record_of("Link", next=["null", "Link"]))
    assert await read(registry, chain + b"\x02\0") == {"next": {"next": None}}
    for value, cause in [
        (frame + b"\x10r", "does not fit its Avro schema"),
        (frame + b"\x02rest", "3 bytes are left over"),
        (chain + b"\x02" * 500_000 + b"\0", "nested too deeply"),
        (b"\0\x80\0\0\0\x02r", "no schema can have the id 2147483648"),
        ('{"id": "r"}'.encode("utf-16-be"), "is not in the registry"),
        (b"\0\0\0\0\x63\x02r", "schema, 99, is not in the registry"),
        (registry.register("p", "syntax", schemaType="PROTOBUF") + b"\0", "is of the type PROTOBUF"),
        (registry.register("j", {}, schemaType="JSON") + b"{broken", "is for JSON, but"),
        (registry.register("x", {"type": "record"}) + b"\0", "is not valid Avro"),
    ]:
        assert cause in await read(registry, value)
    assert registry.asked.count("/schemas/ids/99") == 2  # a replica may have been behind


@pytest.mark.parametrize(
    "outage",
    ["hang up", (503, b""), (429, b""), (403, {"error_code": 40301}), (404, b"<html>"), (200, b"<html>"), (307, b"")],
    ids=str,
)
async def test_any_other_answer_is_an_outage_which_json_does_not_notice(registry, outage):
    frame, registry.outage = registry.register("r", record_of("R", id="string")), outage
    with pytest.raises(RegistryError, match="schema registry at http"):
        await read(registry, frame + b"\x02r")
    assert await read(registry, frame + b'{"id": "r"}') == {"id": "r"}
    assert registry.asked[0] == "/schemas/ids/1?subject=test.contexts-value"
    assert "/elsewhere" not in registry.asked  # no redirect was followed


@pytest.mark.parametrize(
    ("status", "code"), [(404, 40401), (404, 40403), (404, 40406), (404, 404), (422, 42202), (400, 400), (410, None)]
)
async def test_every_way_of_saying_not_found_refuses_the_record(registry, status, code):
    registry.replies["/schemas/ids/7"] = status, {"error_code": code}
    assert "schema, 7, is not in the registry" in await read(registry, b"\0\0\0\0\x07\x02r")


@pytest.mark.parametrize("refusal", [(404, {"error_code": 40403}), (403, {"error_code": 40301}), (400, b"")], ids=str)
@pytest.mark.parametrize("served", ["?subject=test.contexts-value", ""])
async def test_a_registry_may_need_the_subject_or_refuse_it(registry, refusal, served):
    schema = 200, {"schema": json.dumps(record_of("R", id="string"))}
    for query in ("?subject=test.contexts-value", ""):
        registry.replies[f"/schemas/ids/7{query}"] = schema if query == served else refusal
    assert await read(registry, b"\0\0\0\0\x07\x02r") == {"id": "r"}


async def test_one_id_may_be_another_schema_on_another_topic(registry):
    translator = Translator(campaign(), SchemaRegistry(Settings.resolve(bus="unused", schema_registry=registry.url)))
    for role in ("contexts", "outcomes"):
        schema = json.dumps(record_of("R", **{role: "int"}))
        registry.replies[f"/schemas/ids/7?subject=test.{role}-value"] = 200, {"schema": schema}
        [translation] = await translator.translate_now(f"test.{role}", b"\0\0\0\0\x07\x02")
        assert json.loads(translation.event) == {role: 1}


async def test_a_reference_is_known_by_the_types_that_it_defines_whatever_its_name(registry):
    place = record_of("Place", zip="int") | {"namespace": "geo"}
    registry.register("user", record_of("a.User", home=place))
    references = [{"name": "user.avsc", "subject": "user", "version": 1}]
    frame = registry.register("r", record_of("a.Visit", by="User", at="geo.Place"), references=references)
    assert await read(registry, frame + b"\x02\x04") == {"by": {"home": {"zip": 1}}, "at": {"zip": 2}}


@pytest.mark.parametrize("status", [403, 500])
async def test_an_id_that_alone_keeps_failing_is_given_up_but_an_outage_is_waited_out(registry, monkeypatch, status):
    monkeypatch.setattr("satchel.service.sources.registry.PATIENCE_SECONDS", 0)
    client = SchemaRegistry(Settings.resolve(bus="unused", schema_registry=registry.url))
    registry.register("r", "int")
    await client.fetch(SchemaKey(1, "t"))

    async def after_a_try(key):
        client.request(key)
        await asyncio.gather(*client._fetching.values())
        return client.cached(key)

    registry.outage = status, b""
    assert await after_a_try(SchemaKey(7, "t")) is None
    registry.outage, registry.replies["/schemas/ids/7"] = None, (status, b"")
    assert f"is refused with {status}" in await after_a_try(SchemaKey(7, "t"))


async def test_it_signs_in_over_tls_and_shows_no_password(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "password").write_text("s3cret/é\n")
    login = {"schema_registry_username": "key", "schema_registry_password_file": tmp_path / "password"}
    trusting = {"schema_registry_ca": tmp_path / "ca.pem"}
    with closing(Registry("key:s3cret/é", authority.issue_cert("127.0.0.1"))) as registry:
        value = registry.register("r", record_of("R", id="string")) + b"\x02r"
        assert await read(registry, value, **login, **trusting) == {"id": "r"}
        for settings, cause in [
            (login, "CERTIFICATE_VERIFY_FAILED"),
            (trusting | {"schema_registry_username": "key", "schema_registry_password": "s3cret"}, "answered 401"),
            ({"schema_registry": "https://key:s3cret@127.0.0.1"}, "must hold no credentials"),
            ({"schema_registry": "https://127.0.0.1?key=s3cret"}, "should be one URL"),
            ({"schema_registry": "key:s3cret"}, "should be one URL"),
            ({"schema_registry_password": "s3cret"}, "set both"),
        ]:
            with pytest.raises((RegistryError, SettingsError), match=cause) as refusal:
                await read(registry, value, **settings)
            assert "s3cret" not in str(refusal.value)
