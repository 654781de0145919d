"""The types that a campaign's tables are made of."""

import re
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.errors import shown, unknown
from satchel.contract.times import parse_duration

# TOML puts a key into the last table opened, so these are easily misplaced.
_CAMPAIGN_KEYS = (
    "horizon",
    "period",
    "period_start",
    "time_zone",
    "max_reward",
    "min_reward",
    "clip_reward",
    "window",
    "default_reward",
    "must_act",
    "open_actions",
    "missing_cost",
    "reserve",
    "max_age",
    "max_accounts",
    "subject",
    "episode",
    "episode_gap",
    "revise_within",
    "explain",
)


def code_name(name: str) -> str:
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", name):
        raise ValueError(f"{shown(name)} should name Python code as module:object")
    return name


def _topic_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,199}", name):
        raise ValueError(f"{shown(name)} cannot name a Kafka topic; use up to 200 of A-Z a-z 0-9 . _ -")
    return name


def lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


TopicName = Annotated[str, AfterValidator(_topic_name)]
CodeName = Annotated[str, AfterValidator(code_name)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Number = Annotated[float, Field(ge=-MAX_AMOUNT, le=MAX_AMOUNT), BeforeValidator(_not_boolean)]
Amount = Annotated[float, Field(ge=0, le=MAX_AMOUNT), BeforeValidator(_not_boolean)]
Count = Annotated[int, Field(gt=0, le=10**15), BeforeValidator(_not_boolean)]
Seconds = Annotated[
    float,
    Field(gt=0, le=1e9),
    BeforeValidator(_not_boolean),
    BeforeValidator(parse_duration, json_schema_input_type=float | str),
]


class TomlTable(BaseModel):
    """The base class of every table in a campaign file. It refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _recognise_keys(cls, table: object) -> object:
        """Satchel's own keys may be typed in any case, and with hyphens."""
        if not isinstance(table, dict):
            return table
        recognised = {}
        for typed, value in table.items():
            key = re.sub(r"[- ]", "_", str(typed).strip().lower())
            key = {"timezone": "time_zone"}.get(key, key)
            if key not in cls.model_fields:
                raise ValueError(cls._unknown_key(str(typed)))
            if key in recognised:
                raise ValueError(f"{key} is given twice; remove one")
            recognised[key] = value
        return recognised

    @classmethod
    def _unknown_key(cls, key: str) -> str:
        if key in _CAMPAIGN_KEYS:
            return f"{key} belongs to the campaign itself; move it above the first [table]"
        return unknown("key", key, cls.model_fields)
