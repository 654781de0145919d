"""Traffic with one subject to be erased, and a search for what is left of it."""

import sqlite3
from contextlib import closing

import cramjam

USER, NOTE, CHAT = "erase-me-7731", "rare-illness-5519", "chat-of-theirs"
SECRETS = [each.encode() for each in (USER, NOTE, CHAT)]
ZSTD_FRAME = b"\x28\xb5\x2f\xfd"


def context(number):
    """Every fifth is the subject's. That is often enough for a policy to know its features by name."""
    if number % 5:
        return {"id": f"r{number}", "features": {"user": f"u{number}", "note": "plain", "side": "ab"[number % 2]}}
    features = {"user": USER, "note": NOTE, "chat": f"{CHAT}-{number // 10}", "side": "ab"[number % 2]}
    return {"id": f"r{number}", "features": features}


def plain(data):
    """An envelope's contents, or else the bytes themselves."""
    return bytes(cramjam.zstd.decompress(data[data.index(ZSTD_FRAME) :])) if data.startswith(b"SATCHEL") else data


def traces(*paths):
    """The files, and the topics of a bus file, that hold a secret."""
    found = set()
    for file in (file for path in paths for file in (path.iterdir() if path.is_dir() else [path])):
        places = [(file.name, file.read_bytes())]
        if file.suffix == ".db":
            query = "SELECT topic, coalesce(key, ''), value FROM records JOIN partitions ON id = partition_id"
            with closing(sqlite3.connect(file)) as db:
                places += [(topic, part) for topic, *parts in db.execute(query) for part in parts if part]
        found |= {name for name, data in places if any(secret in plain(data) for secret in SECRETS)}
    return found
