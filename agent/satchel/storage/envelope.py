"""The one envelope of everything Satchel stores: plain data, versioned, checksummed and compressed.

Layout: b"SATCHEL", the format version (one byte), the SHA-256 of the rest, then MessagePack under zstd.
Arrays are stored as their type, shape and bytes. Nothing in it can name code.
In a recording or a pipe, each envelope comes after its length.
"""

import hashlib
import re
from typing import Any

import cramjam
import msgspec
import numpy as np

FORMAT_VERSION = 3
LENGTH_BYTES = 8
_MAGIC = b"SATCHEL"
_HEADER_BYTES = len(_MAGIC) + 1 + hashlib.sha256().digest_size
_ARRAY_TYPES = ("<f4", "<f8", "<i4", "<i8", "|b1")


class StorageError(ValueError):
    """Stored bytes that cannot be read back."""


def _as_plain_data(value: object) -> object:
    if isinstance(value, str):  # a caller's id may be of a subclass, such as NumPy's
        return "".join(value)
    if not isinstance(value, np.ndarray):
        raise TypeError(f"{type(value).__name__} is not plain data")
    little_endian = value.astype(value.dtype.newbyteorder("<"), copy=False)
    return little_endian.dtype.str, value.shape, little_endian.tobytes()


def _load_array(_: type, stored: Any) -> object:
    kind, shape, data = stored
    if kind not in _ARRAY_TYPES:
        raise ValueError(f"an array of the type {kind!r}")
    return np.frombuffer(data, kind).reshape(shape).copy()


def seal(record: object, version: int = FORMAT_VERSION) -> bytes:
    body = bytes(cramjam.zstd.compress(msgspec.msgpack.encode(record, enc_hook=_as_plain_data), level=1))
    return b"".join([_MAGIC, bytes([version]), hashlib.sha256(body).digest(), body])


def framed(packed: bytes) -> bytes:
    return len(packed).to_bytes(LENGTH_BYTES) + packed


def is_own(head: bytes) -> bool:
    """Whether a file with this beginning holds envelopes. The version byte tells it from text that says SATCHEL."""
    return bool(re.search(_MAGIC + rb"[\x01-\x08]", head))


def version_of(data: bytes) -> int:
    if data.startswith(_MAGIC, LENGTH_BYTES):
        raise StorageError("it is a recording, which `satchel replay` reads")
    if len(data) < _HEADER_BYTES or not data.startswith(_MAGIC):
        raise StorageError("it was not written by Satchel")
    if (version := data[len(_MAGIC)]) > FORMAT_VERSION:
        raise StorageError(f"it has format {version}, and this Satchel reads up to {FORMAT_VERSION}; upgrade")
    return version


def plain_bytes(data: bytes) -> int:
    """The size of the contents before compression. Damaged data counts as it is, and `unseal` names its fault."""
    body = memoryview(data)[_HEADER_BYTES:]
    try:
        return len(cramjam.zstd.decompress(body))
    except cramjam.DecompressionError:
        return len(data)


def unseal(data: bytes, kind: Any) -> Any:
    version_of(data)
    body = memoryview(data)[_HEADER_BYTES:]
    if hashlib.sha256(body).digest() != data[len(_MAGIC) + 1 : _HEADER_BYTES]:
        raise StorageError("it is damaged or cut short: the checksum does not match")
    try:
        return msgspec.msgpack.decode(bytes(cramjam.zstd.decompress(body)), type=kind, dec_hook=_load_array)
    except (msgspec.DecodeError, cramjam.DecompressionError) as error:
        raise StorageError(f"it holds something else: {error}") from error
