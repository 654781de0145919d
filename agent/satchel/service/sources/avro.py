"""Reads Avro's binary encoding as JSON.

fastavro does not serve here, as nothing bounds its work: ten bytes can announce 2^60 nulls, and a deep record overflows
its stack. It also refuses a whole record for a default or a date that nobody reads. The tests compare the two.
"""

import base64
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import orjson

from satchel.core.events.parsed import BadEventError
from satchel.service.set_aside import cause_of
from satchel.service.sources.avro_values import Convert, converter

# Nulls and names take no bytes in Avro. They may add this many characters to the JSON, and this many for each byte.
FREE_CHARACTERS = 1 << 18
CHARACTERS_PER_BYTE = 64
_ITEM_CHARACTERS = len("null,")
_FLOATS = {"float": "<f4", "double": "<f8"}

T = TypeVar("T")


class _Cursor:
    """Reading past the end raises IndexError."""

    __slots__ = ("at", "data", "room")

    def __init__(self, data: bytes) -> None:
        self.data, self.at, self.room = data, 0, FREE_CHARACTERS + CHARACTERS_PER_BYTE * len(data)

    def long(self) -> int:
        data, at = self.data, self.at
        byte = data[at]
        zigzag, shift = byte & 0x7F, 7
        while byte > 0x7F:
            byte = data[at := at + 1]
            zigzag |= (byte & 0x7F) << shift
            if (shift := shift + 7) > 63 and byte > 1:
                raise ValueError("a number has over 64 bits")
        self.at = at + 1
        return (zigzag >> 1) ^ -(zigzag & 1)

    def take(self, size: int) -> bytes:
        taken = self.data[self.at : self.at + size]
        if len(taken) != size:
            raise IndexError
        self.at += size
        return taken

    def text(self) -> str:
        return self.take(self.long()).decode(errors="backslashreplace")

    def one_of(self, options: Sequence[T]) -> T:
        if not 0 <= (index := self.long()) < len(options):
            raise ValueError(f"it takes choice {index} of {len(options)}")
        return options[index]

    def spend(self, characters: int) -> None:
        self.room -= characters
        if self.room < 0:
            raise ValueError(f"as JSON, it would be over {CHARACTERS_PER_BYTE} times as large")

    def blocks(self) -> Iterator[int]:
        """An array or a map comes in blocks. This gives the number of items in each, which the caller must read."""
        while count := self.long():
            if count < 0:  # the block's size follows
                self.long()
            self.spend(abs(count) * _ITEM_CHARACTERS)
            yield abs(count)

    def numbers(self, kind: str) -> list[float]:
        """An array such as an embedding, which is quicker to read whole."""
        dtype = np.dtype(_FLOATS[kind])
        raw = b"".join(self.take(count * dtype.itemsize) for count in self.blocks())
        return list(np.frombuffer(raw, dtype).tolist())


_Read = Callable[[_Cursor], Any]

_PRIMITIVES: dict[str, _Read] = {
    "null": lambda _: None,
    "boolean": lambda cursor: cursor.take(1) != b"\0",
    "int": _Cursor.long,
    "long": _Cursor.long,
    "float": lambda cursor: struct.unpack("<f", cursor.take(4))[0],
    "double": lambda cursor: struct.unpack("<d", cursor.take(8))[0],
    "bytes": lambda cursor: cursor.take(cursor.long()),
    "string": _Cursor.text,
}


def _converted(read: _Read, convert: Convert | None) -> _Read:
    def read_logical(cursor: _Cursor) -> object:
        assert convert is not None
        value = read(cursor)
        try:
            return convert(value)
        except (ValueError, OverflowError):  # such as an empty uuid, which stays as it was written
            return value

    return read_logical if convert else read


def _record(fields: list[tuple[str, _Read]]) -> _Read:
    characters = sum(len(name) + _ITEM_CHARACTERS for name, _ in fields)

    def read_record(cursor: _Cursor) -> object:
        cursor.spend(characters)
        return {name: read(cursor) for name, read in fields}

    return read_record


def _enum(symbols: list[str]) -> _Read:
    def read_symbol(cursor: _Cursor) -> str:
        cursor.spend(len(symbol := cursor.one_of(symbols)))
        return symbol

    return read_symbol


def _full_name(name: str, namespace: str) -> str:
    return name if "." in name or not namespace else f"{namespace}.{name}"


class AvroSchema:
    """It looks only at what decides the encoding, so a wrong default, alias or order does no harm."""

    def __init__(self, text: str, references: Sequence[str] = ()) -> None:
        """`references` are the schemas that define the types which `text` only names. Raises ValueError."""
        self._defined: dict[str, _Read] = {}  # by full name; the first definition counts
        self._mentioned: dict[str, str] = {}  # each full name, and how it was written
        try:
            self._read, *_ = [self._reader(orjson.loads(each), "") for each in (text, *references)]
        except KeyError as error:
            raise ValueError(f"is not valid Avro (a type or a field lacks {error})") from None
        except Exception as error:  # a schema is any JSON at all
            raise ValueError(f"is not valid Avro ({cause_of(error)})") from None
        for name, written in self._mentioned.items():
            if (read := self._defined.get(name) or self._defined.get(written)) is None:
                raise ValueError(f"is not valid Avro (the type {name[:200]} is not defined)")
            self._defined[name] = read

    def to_json(self, payload: bytes) -> bytes:
        cursor = _Cursor(payload)
        try:
            written = orjson.dumps(self._read(cursor), default=lambda raw: base64.b64encode(raw).decode())
        except IndexError:
            cause = "it ends too early"
        except (RecursionError, orjson.JSONEncodeError):
            cause = "it is nested too deeply"
        except ValueError as error:
            cause = str(error)
        else:
            if cursor.at == len(payload):
                return bytes(memoryview(written))
            cause = f"{len(payload) - cursor.at:,} bytes are left over"
        raise BadEventError(f"the record does not fit its Avro schema ({cause})")

    def _reader(self, schema: Any, namespace: str) -> _Read:
        if isinstance(schema, str):
            return _PRIMITIVES.get(schema) or self._by_name(schema, namespace)
        if isinstance(schema, list):
            branches = [self._reader(branch, namespace) for branch in schema]
            return lambda cursor: cursor.one_of(branches)(cursor)
        match schema["type"]:
            case "array" if schema["items"] in ("float", "double"):
                return lambda cursor: cursor.numbers(schema["items"])
            case "array":
                item = self._reader(schema["items"], namespace)
                return lambda cursor: [item(cursor) for count in cursor.blocks() for _ in range(count)]
            case "map":
                value = self._reader(schema["values"], namespace)
                return lambda cursor: {cursor.text(): value(cursor) for count in cursor.blocks() for _ in range(count)}
            case "record" | "error" | "enum" | "fixed":
                name = _full_name(schema["name"], schema.get("namespace", namespace))
                read = self._definition(schema, name.rpartition(".")[0])
                self._defined.setdefault(name, read)
                return read
            case str(kind):
                return _converted(self._reader(kind, namespace), converter(schema))
            case inner:
                return self._reader(inner, namespace)

    def _definition(self, schema: Any, namespace: str) -> _Read:
        if schema["type"] == "enum":
            return _enum([str(symbol) for symbol in schema["symbols"]])
        if schema["type"] == "fixed":
            if type(size := schema["size"]) is not int or size < 0:
                raise ValueError("the size of a fixed type should be a whole number")
            return _converted(lambda cursor: cursor.take(size), converter(schema))
        fields = schema.get("fields", ())
        return _record([(str(field["name"]), self._reader(field["type"], namespace)) for field in fields])

    def _by_name(self, written: str, namespace: str) -> _Read:
        """The type may enclose this mention, or be defined in a reference, so it is looked up only when it is read."""
        name, defined = _full_name(written, namespace), self._defined
        self._mentioned[name] = written
        return lambda cursor: defined[name](cursor)
