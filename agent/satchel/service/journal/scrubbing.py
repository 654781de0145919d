"""What becomes of a topic's record once its round is forgotten. It keeps its id and its amounts, so sums still hold."""

import base64
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import orjson

from satchel.bus.base import Message, Record
from satchel.contract.campaign.limits import account_key, feature_value
from satchel.contract.events import Outcome
from satchel.contract.forgetting import Forgotten, pseudonym

Event = dict[str, Any]
_TOKENS = re.compile(r'"((?:[^"\\]|\\.)*)"|([\w@.+-]+)')


class Scrubber:
    """Each role's method returns the event to put in the place of one, or None to leave it."""

    def __init__(self, forgotten: Forgotten, round_ids: Iterable[str] = ()) -> None:
        """`round_ids` are those of forgotten subjects. The history adds more, so it goes before the decisions."""
        self._forgotten, self._ids = forgotten, set(round_ids)

    def rewritten(self, role: str, record: Record) -> Message | None:
        scrub: Callable[[Event, Record], Event | None] = getattr(self, f"_{role}")
        try:
            event = scrub(orjson.loads(record.value or b""), record)
        except (ValueError, LookupError, TypeError, AttributeError):  # it is no event, and became a dead letter
            if not self._mentions_a_subject(record.value or b""):
                return None
            event = {}
        key = record.key  # producers often key their records by the subject
        if key and self._forgotten.subjects and self._is_forgotten(key.decode(errors="replace")):
            key = None
        value = record.value if event is None else orjson.dumps(event)
        return None if (key, value) == (record.key, record.value) else (key, value)

    def history(self, event: Event) -> Event | None:
        forgotten, time, subject = self._forgotten, event["decision"]["time"], event.get("subject")
        context = orjson.dumps(event["context"]) if forgotten.subjects and not subject else b""
        if not ((has_subject := forgotten.has_subject(time, subject, context)) or forgotten.has_time(time)):
            return None
        event["decision"].pop("explanation", None)
        event |= {"context": {"id": event["id"]}, "context_dropped": True}
        if has_subject:
            self._ids.add(event["id"])
            if subject:
                event["subject"] = forgotten.shown(subject)
            if episode := event.get("episode"):
                episode["key"] = pseudonym(forgotten.campaign, episode["key"])
            if accounts := event.get("accounts"):
                event["accounts"] = {limit: forgotten.shown(key) for limit, key in accounts.items()}
        return event

    def _history(self, event: Event, _: Record) -> Event | None:
        return self.history(event)

    def _contexts(self, event: Event, record: Record) -> Event | None:
        if self._forgotten.covers(record.timestamp / 1000, None, record.value or b""):
            return {name: event[name] for name in ("id", "time") if name in event}
        return {"id": event.get("id")} if self._is_forgotten(event.get("subject")) else None

    def _outcomes(self, event: Event, _: Record) -> Event | None:
        if not self._is_forgotten(event.get("subject")):
            return None
        keys = {name: account_key(event.get(name)) for name in ("subject", "episode")}
        hidden = {name: pseudonym(self._forgotten.campaign, key) for name, key in keys.items() if key}
        return {name: value for name, value in event.items() if name in Outcome.model_fields} | hidden

    def _decisions(self, event: Event, _: Record) -> Event | None:
        """An explanation may name the key of an account."""
        return event if event["id"] in self._ids and event.pop("explanation", None) else None

    def _control(self, event: Event, _: Record) -> Event | None:
        shown, before = self._forgotten.shown, orjson.dumps(event)
        if (subject := (event.get("forget") or {}).get("subject")) is not None:
            subjects = subject if isinstance(subject, list) else [subject]
            event["forget"]["subject"] = [shown(account_key(each)) for each in subjects]
        for name, amounts in (event.get("limits") or {}).items():
            if isinstance(amounts, dict):
                event["limits"][name] = {shown(key): amount for key, amount in amounts.items()}
        return None if orjson.dumps(event) == before else event

    def _dead_letters(self, letter: Event, _: Record) -> Event | None:
        value = (
            base64.b64decode(letter["value_base64"]) if "value_base64" in letter else (letter["value"] or "").encode()
        )
        if not self._is_about_a_subject(value, is_plain="source" not in letter):
            return None
        place = {name: letter[name] for name in ("topic", "partition", "offset", "source", "time") if name in letter}
        return place | {
            "cause": "the record was erased, as its subject was forgotten",
            "value": None,
            "truncated": True,
        }

    def _is_about_a_subject(self, value: bytes, is_plain: bool) -> bool:
        """A number elsewhere in an event is no mention of the subject with that number."""
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            features = (event := orjson.loads(value)).get("features") or {}
            subjects = [event.get("subject"), *(feature_value(features, name) for name in self._forgotten.features)]
            if is_plain and any(each is not None for each in subjects):
                return any(map(self._is_forgotten, subjects))
        return self._mentions_a_subject(value)

    def _is_forgotten(self, subject: object) -> bool:
        return subject is not None and self._forgotten.shown(account_key(subject)) in self._forgotten.subjects

    def _mentions_a_subject(self, value: bytes) -> bool:
        tokens = _TOKENS.findall(value.decode(errors="replace")) if self._forgotten.subjects else ()
        return any(self._is_forgotten(_unescaped(quoted) or bare) for quoted, bare in tokens)


def _unescaped(quoted: str) -> str:
    try:
        return str(orjson.loads(f'"{quoted}"'))
    except ValueError:
        return quoted
