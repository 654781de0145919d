"""Parses one line of a file of JSON lines."""

import json
import re
from collections.abc import Iterable
from typing import Any

import orjson

MAX_DEPTH = 30


def starts_an_object(line: str) -> bool:
    return bool(re.match(r'\s*\{\s*["}]', line))


def starts_a_document(line: str) -> bool:
    return bool(re.match(r"\s*([\[{]\s*$|\[\s*\{)", line))


def parse_object(line: str) -> dict[str, Any]:
    try:
        event = orjson.loads(line)
    except orjson.JSONDecodeError as error:
        try:  # Python writes NaN, which is no JSON. The way back through orjson refuses what else it lets in.
            event = orjson.loads(json.dumps(json.loads(line, parse_constant=lambda _: None)))
        except (ValueError, RecursionError):
            raise ValueError(f"is not JSON ({error.msg.lower()})") from None
    if not isinstance(event, dict):
        raise ValueError("is not a JSON object")
    check_depth(line, event)
    return event


def keep_as_written(line: str, event: dict[str, Any], names: Iterable[str]) -> None:
    """Where these fields hold fractions, put back their spelling, so that an action named 2.50 keeps its name."""
    for name in names:
        if type(event.get(name)) is float:
            event[name] = json.loads(line, parse_float=str, parse_int=str).get(name, event[name])


def check_depth(text: str, parsed: Any) -> Any:
    if text.count("{") + text.count("[") > MAX_DEPTH:
        level = [parsed]  # the containers at one depth
        for _ in range(MAX_DEPTH):
            inside = (item for outer in level for item in (outer.values() if isinstance(outer, dict) else outer))
            level = [item for item in inside if isinstance(item, dict | list)]
        if level:
            raise ValueError(f"is nested more than {MAX_DEPTH} levels deep")
    return parsed
