"""What the Avro reader passes over, and what it refuses. The fuzzer compares it with fastavro on valid records."""

import io
import json

import fastavro
import pytest

from satchel.core.events.parsed import BadEventError
from satchel.service.sources.avro import AvroSchema


def encoded(kind, value):
    fastavro.schemaless_writer(payload := io.BytesIO(), kind, value)
    return payload.getvalue()


def read(schema, payload):
    return json.loads(AvroSchema(json.dumps(schema)).to_json(payload))


@pytest.mark.parametrize(
    ("kind", "logical", "value", "expected"),
    [
        ("long", {"logicalType": "timestamp-millis"}, 253_402_300_800_000, "10000-01-01T00:00:00.000"),
        ("long", {"logicalType": "timestamp-micros"}, 2**63 - 1, "294247-01-10T04:00:54.775807"),
        ("int", {"logicalType": "date"}, 2**31 - 1, "5881580-07-11"),
        ("int", {"logicalType": "time-millis"}, 86_400_000, 86_400_000),
        ("string", {"logicalType": "uuid"}, "", ""),
        ("string", {"logicalType": "timestamp-millis"}, "soon", "soon"),
        ("long", {"logicalType": ["date"]}, 5, 5),
        ("bytes", {"logicalType": "decimal"}, b"\x01", "AQ=="),
        ("bytes", {"logicalType": "decimal", "precision": 2, "scale": 3}, b"\x01", "AQ=="),
        ("bytes", {"logicalType": "decimal", "precision": "9"}, b"\x01", "AQ=="),
        ("bytes", {"logicalType": "decimal", "precision": 10**12, "scale": 10**12}, b"\x01", 0),
    ],
)
def test_an_odd_logical_type_or_value_does_not_refuse_the_record(kind, logical, value, expected):
    assert read({"type": kind, **logical}, encoded(kind, value)) == expected


def test_what_does_not_decide_the_encoding_is_not_checked():
    fields = [
        {"name": "a", "type": "string", "default": None, "aliases": "x"},
        {"name": "b", "type": {"type": "enum", "name": "E", "symbols": ["a-b"], "default": "gone"}},
        {"name": "c", "type": {"type": "fixed", "name": "F", "size": 12, "logicalType": "duration"}},
    ]
    record = read({"type": "record", "name": "R", "fields": fields}, b"\x04r\xff" + bytes(13))
    assert record == {"a": "r\\xff", "b": "a-b", "c": "A" * 16}


def doubling(levels):
    """Records of no bytes, each of which holds two of the one before."""
    schema = {"type": "record", "name": "R0", "fields": []}
    for level in range(1, levels):
        fields = [{"name": "a", "type": schema}, {"name": "b", "type": f"R{level - 1}"}]
        schema = {"type": "record", "name": f"R{level}", "fields": fields}
    return schema


@pytest.mark.parametrize(
    ("schema", "payload", "cause"),
    [
        ({"type": "array", "items": "null"}, encoded("long", 2**60) + b"\0", "64 times as large"),
        (doubling(60), b"", "64 times as large"),
        ("long", b"\xff" * 500_000, "over 64 bits"),
        ("string", encoded("long", -1), "ends too early"),
        (["null", "int"], encoded("long", -1) + b"\0", "choice -1 of 2"),
    ],
    ids=["nulls", "records", "number", "length", "branch"],
)
def test_a_record_that_would_take_for_ever_or_be_misread_is_refused(schema, payload, cause):
    with pytest.raises(BadEventError, match=cause):
        read(schema, payload)
