"""The records in storage/records decide the format, whatever the working structs are called."""

from itertools import islice
from pathlib import Path

import msgspec
import pytest
from msgspec.json import encode

from satchel.storage.conversion import Layouts
from satchel.storage.envelope import FORMAT_VERSION, unseal
from satchel.storage.items import SavedAgent
from satchel.storage.packing import pack, unpack


class StoredPoint(msgspec.Struct):
    x: int
    y: int


class StoredPath(msgspec.Struct):
    points: dict[str, list[StoredPoint]]
    end: StoredPoint | None


class Point(msgspec.Struct):
    north: int
    east: int


class Route(msgspec.Struct):
    end: Point | None
    points: dict[str, list[Point]]


def test_renamed_and_reordered_fields_are_stored_as_before():
    layouts = Layouts()
    layouts.pair(Point, StoredPoint, east="x", north="y")
    layouts.pair(Route, StoredPath)
    route = Route(None, {"a": [Point(north=1, east=2)], "b": []})
    assert layouts.to_stored(route) == StoredPath({"a": [StoredPoint(x=2, y=1)], "b": []}, None)
    assert layouts.from_stored(layouts.to_stored(route)) == route


def test_a_field_with_no_stored_name_is_refused():
    with pytest.raises(TypeError, match="Point and StoredPoint differ in north, y"):
        Layouts().pair(Point, StoredPoint, east="x")


def test_a_struct_with_no_record_cannot_be_stored():
    with pytest.raises(TypeError, match="Point has no stored record"):
        pack(Point(1, 2))


def cut_to(released, written):
    """Without the fields that a later version has added at the end of each record."""
    if isinstance(released, dict) and isinstance(written, dict):
        kept = dict(islice(written.items(), len(released)))
        return {name: cut_to(released.get(name), value) for name, value in kept.items()}
    if isinstance(released, list) and isinstance(written, list):
        return list(map(cut_to, released, written))
    return written


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
@pytest.mark.parametrize("kind", ["barrier", "descent", "paper", "renewing", "open"])
def test_a_released_agent_is_written_again_field_for_field(kind, version):
    released = Path(__file__).with_name(f"v{version}").joinpath(f"{kind}.agent").read_bytes()
    again, fields = pack(unpack(released, SavedAgent)), unseal(released, dict)
    # An unknown reward is NaN, which equals nothing.
    assert encode(cut_to(fields, unseal(again, dict))) == encode(fields)
