"""JSON Schema and AsyncAPI from the models: `python -m satchel.contract.schemas FOLDER` writes them."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from satchel.contract.campaign.definition import Campaign
from satchel.contract.events import Context, Control, DeadLetter, DecisionEvent, HistoryEvent, Outcome

# By topic: the schema's name, its model, and what Satchel does with the topic.
_CHANNELS: dict[str, tuple[str, type[BaseModel], str]] = {
    "contexts": ("context", Context, "receive"),
    "outcomes": ("outcome", Outcome, "receive"),
    "control": ("control", Control, "receive"),
    "decisions": ("decision", DecisionEvent, "send"),
    "history": ("history", HistoryEvent, "send"),
    "dead-letters": ("dead-letter", DeadLetter, "send"),
}


def _json_schema(model: type[BaseModel]) -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **model.model_json_schema()}


def _asyncapi() -> dict[str, Any]:
    channels, operations = {}, {}
    schemas: dict[str, Any] = {}
    for topic, (name, model, action) in _CHANNELS.items():
        schema = model.model_json_schema(ref_template="#/components/schemas/{model}")
        schemas |= schema.pop("$defs", {}) | {model.__name__: schema}
        message = {"payload": {"$ref": f"#/components/schemas/{model.__name__}"}}
        channels[topic] = {
            "address": f"{{campaign}}.{topic}",
            "description": model.__doc__,
            "parameters": {"campaign": {"description": "The campaign's name."}},
            "messages": {name: message},
        }
        operations[f"{action}-{topic}"] = {"action": action, "channel": {"$ref": f"#/channels/{topic}"}}
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Satchel", "version": "1", "description": "The topics of one campaign."},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": schemas},
    }


def documents() -> dict[str, dict[str, Any]]:
    """Every schema document, by its file name."""
    events = {f"{name}.schema.json": _json_schema(model) for name, model, _ in _CHANNELS.values()}
    return {"campaign.schema.json": _json_schema(Campaign), **events, "asyncapi.json": _asyncapi()}


if __name__ == "__main__":
    for file_name, document in documents().items():
        Path(sys.argv[1], file_name).write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")
