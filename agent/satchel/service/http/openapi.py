"""The HTTP API's OpenAPI document, from the models: `python -m satchel.service.http.openapi FOLDER` writes it."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic.json_schema import models_json_schema

from satchel.contract.events import Context, DecisionEvent, Explanation, Outcome
from satchel.contract.http import MAX_LIST_LENGTH
from satchel.core.status import Status

_REFERENCE = "#/components/schemas/{model}"
_ERRORS = {
    "401": "The token is missing or wrong.",
    "403": "The token is for other campaigns, or a web page called a service that has no token.",
    "404": "The campaign is not served here, or the route names none and there are several.",
    "503": "No answer came in time, or there are too many connections. Send the same request again.",
}
_BODY_ERRORS = {
    "400": "The body is not JSON.",
    "408": "The body did not arrive in time.",
    "413": "The body or the list is too long.",
    "415": "The body is compressed.",
    "422": "An event is not valid. None of the list was taken.",
    "429": "Too much is waiting. Send the same request again after Retry-After.",
}


def _named(model: str) -> dict[str, Any]:
    return {"$ref": _REFERENCE.format(model=model)}


def _one_or_many(model: str) -> dict[str, Any]:
    return {"oneOf": [_named(model), {"type": "array", "items": _named(model), "maxItems": MAX_LIST_LENGTH}]}


def _record(field: str, kind: str) -> dict[str, Any]:
    return {"type": "object", "properties": {field: {"type": kind}}, "required": [field]}


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def _operation(
    name: str, body: dict[str, Any] | None, code: str, meaning: str, answer: dict[str, Any]
) -> dict[str, Any]:
    errors = sorted((_ERRORS | _BODY_ERRORS if body else _ERRORS).items())
    responses = {code: {"description": meaning, **_json(answer)}}
    responses |= {error: {"description": cause, **_json(_named("Error"))} for error, cause in errors}
    request = {"requestBody": {"required": True, **_json(body)}} if body else {}
    return {"operationId": name, **request, "responses": responses}


def openapi() -> dict[str, Any]:
    models: list[Any] = [(model, "validation") for model in (Context, Outcome, DecisionEvent, Explanation, Status)]
    schemas = models_json_schema(models, ref_template=_REFERENCE)[1]["$defs"] | {"Error": _record("error", "string")}
    del schemas["Context"]["required"]  # the HTTP API makes an id where there is none
    contexts, outcomes = _one_or_many("Context"), _one_or_many("Outcome")
    decided = "The decisions, once committed. A repeated id gets its first action."

    def paths(prefix: str, suffix: str, **shared: object) -> dict[str, Any]:
        operations = {
            "decide": _operation("decide" + suffix, contexts, "200", decided, _one_or_many("DecisionEvent")),
            "outcomes": _operation(
                "observe" + suffix, outcomes, "202", "They are durable.", _record("accepted", "integer")
            ),
            "explain": _operation(
                "explain" + suffix, _named("Context"), "200", "Nothing is booked.", _named("Explanation")
            ),
            "status": _operation("status" + suffix, None, "200", "The campaign's figures.", _named("Status")),
        }
        return {
            f"{prefix}/{name}": {"post" if "requestBody" in operation else "get": operation, **shared}
            for name, operation in operations.items()
        }

    campaign = {"name": "campaign", "in": "path", "required": True, "schema": {"type": "string"}}
    listing = _operation("campaigns", None, "200", "Those that the token may use.", _record("campaigns", "array"))
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Satchel",
            "version": "1",
            "description": "A route that names no campaign is for a server of one.",
        },
        "security": [{"token": []}, {}],
        "paths": {
            **paths("/v1", ""),
            "/v1/campaigns": {"get": listing},
            **paths("/v1/campaigns/{campaign}", "InCampaign", parameters=[campaign]),
        },
        "components": {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


if __name__ == "__main__":
    Path(sys.argv[1], "openapi.json").write_text(json.dumps(openapi(), indent=2) + "\n", encoding="utf-8")
