"""Random Avro schemas, each with a way to draw a value of it."""

from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID


def _logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


def _leaves(draw):
    def moment(unit):
        return datetime(1970, 1, 1) + timedelta(**{unit: draw.randrange(-(10**12), 10**13)})

    return [
        ("null", lambda: None),
        ("boolean", lambda: draw.random() < 0.5),
        ("int", lambda: draw.randrange(-(2**31), 2**31) >> draw.randrange(32)),
        ("long", lambda: draw.choice([-(2**63), 2**63 - 1, draw.getrandbits(63) >> draw.randrange(63)])),
        ("float", lambda: draw.randrange(-999, 999) / 8),
        ("double", lambda: draw.gauss(0, 1e6)),
        ("bytes", lambda: draw.randbytes(draw.randrange(5))),
        ("string", lambda: "".join(draw.choices('aé\0"😀', k=draw.choice([0, 3, 70])))),
        (_logical("int", "date"), lambda: date.fromordinal(draw.randrange(1, 3_652_060))),
        (_logical("int", "time-millis"), lambda: time(draw.randrange(24), 5, 6, draw.choice([0, 7000]))),
        (_logical("long", "time-micros"), lambda: time(draw.randrange(24), 5, 6, draw.choice([0, 7]))),
        (_logical("long", "timestamp-millis"), lambda: moment("milliseconds").replace(tzinfo=UTC)),
        (_logical("long", "timestamp-micros"), lambda: moment("microseconds").replace(tzinfo=UTC)),
        (_logical("long", "local-timestamp-micros"), lambda: moment("microseconds")),
        (_logical("string", "uuid"), lambda: UUID(int=draw.getrandbits(128))),
        (
            _logical("bytes", "decimal", precision=20, scale=4),
            lambda: Decimal(draw.getrandbits(60) - 2**59) / 10**4,
        ),
    ]


def schema_and_values(draw, depth=3):
    name, shape = f"n.T{draw.getrandbits(60)}", draw.randrange(9) if depth else 8
    if shape < 5:
        inner, value = schema_and_values(draw, depth - 1)
    match shape:
        case 0 | 1:
            other, other_value = schema_and_values(draw, depth - 1)
            again = inner.get("name", inner) if isinstance(inner, dict) and "name" in inner else "null"
            fields = [{"name": key, "type": kind} for key, kind in zip("abc", (inner, other, again), strict=True)]
            schema = {"type": "record", "name": name, "fields": fields}
            return schema, lambda: {"a": value(), "b": other_value(), "c": None if again == "null" else value()}
        case 2:
            return {"type": "array", "items": inner}, lambda: [value() for _ in range(draw.randrange(4))]
        case 3:
            return {"type": "map", "values": inner}, lambda: {key: value() for key in draw.sample("xyé", 2)}
        case 4 if inner != "null" and not isinstance(inner, list):
            return ["null", inner], lambda: draw.choice([None, value()])
        case 5:
            return {"type": "enum", "name": name, "symbols": ["A", "B"]}, lambda: draw.choice("AB")
        case 6:
            return {"type": "fixed", "name": name, "size": 3}, lambda: draw.randbytes(3)
    return draw.choice(_leaves(draw))
