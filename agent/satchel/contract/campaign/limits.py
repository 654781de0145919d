"""A limit: a further hard cap on a resource, with its own period, or with one account for each value of a feature."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

import orjson
from pydantic import BeforeValidator, Field, field_validator, model_validator

from satchel.contract.campaign.fields import Amount, Name, TomlTable
from satchel.contract.errors import shown
from satchel.contract.periods import period_name, rolling_name, start_name

MAX_LIMITS = 100
MAX_KEY_BYTES = 200  # a longer key is cut and hashed, so that an account's size is bounded
NO_KEY = ""  # the account of the rounds that lack the feature
_EXAMPLE = 'resource = "usd", amount = 25, per = "tenant" and amounts = { acme = 100 }'

PeriodStart = Annotated[str | None, BeforeValidator(start_name, json_schema_input_type=str | int | None)]


class Limit(TomlTable):
    """A further hard cap on a resource."""

    resource: Name
    amount: Amount = Field(description="For each account that amounts does not list.")
    per: Name | None = Field(None, description="A feature of the action or the context: each value gets an account.")
    amounts: dict[str, Amount] = Field({}, description="By the value of that feature.")
    period: Annotated[str | None, BeforeValidator(period_name)] = Field(
        None, description="How often the amounts renew; by default, they follow the campaign's period or horizon."
    )
    period_start: PeriodStart = Field(None, description="As the campaign's, which it follows for the same period.")
    rolling: Annotated[str | None, BeforeValidator(rolling_name)] = Field(
        None, description="In place of a period: the amounts hold over every stretch of this length, as in 30d."
    )

    @classmethod
    def _unknown_key(cls, key: str) -> str:
        if key.lower() in ("key", "by", "feature", "group_by"):
            return f"unknown key {shown(key)}; did you mean 'per'?"
        message = super()._unknown_key(key)
        return message + (f"; for example, {_EXAMPLE}" if "the keys are" in message else "")

    @field_validator("amount", mode="before")
    @classmethod
    def _is_one_number(cls, amount: object) -> object:
        if isinstance(amount, dict):
            raise ValueError(f"should be one number; for example, {_EXAMPLE}")
        return amount

    @field_validator("amounts", mode="before")
    @classmethod
    def _keys_as_text(cls, amounts: object) -> object:
        if not isinstance(amounts, dict):
            return amounts
        for key, amount in amounts.items():
            if isinstance(amount, dict) and amount:
                raise ValueError(f'put a key with a dot in quotes, as in "{key}.{next(iter(amount))}" = 100')
        return {account_key(key) if isinstance(key, int | float) else key: amount for key, amount in amounts.items()}

    @model_validator(mode="after")
    def _amounts_need_a_key(self) -> Self:
        if self.amounts and self.per is None:
            raise ValueError('amounts: needs the feature whose values it lists, as in per = "tenant"')
        return self

    @model_validator(mode="after")
    def _rolls_or_renews(self) -> Self:
        if self.rolling and (self.period or self.period_start):
            raise ValueError(
                f"rolling: never renews all at once; remove it or {'period' if self.period else 'period_start'}"
            )
        return self


def check_layout(limits: object) -> object:
    """Catch the wrong shapes that [limits] is easily given, before they are reported field by field."""
    tables = limits.values() if isinstance(limits, Mapping) else [limits]
    if not all(isinstance(table, Mapping | Limit) for table in tables):
        raise ValueError(
            'give each limit a table of its own, as in [limits.daily], with resource = "usd" and amount = 400'
        )
    if len(tables) > MAX_LIMITS:
        raise ValueError(
            f"there are {len(tables):,}, and the most is {MAX_LIMITS}; "
            'one limit with per = "tenant" has an account for every tenant'
        )
    return limits


def feature_value(features: Mapping[str, Any], name: str) -> object:
    """A name with dots reaches into nested objects, unless a feature has that very name. NaN means absent."""
    if name in features or "." not in name:
        value = features.get(name)
        return None if isinstance(value, float) and not math.isfinite(value) else value
    outer, _, inner = name.partition(".")
    return feature_value(features[outer], inner) if isinstance(features.get(outer), dict) else None


def account_key(value: object) -> str:
    """A feature's value as the text that names its account. 7, 7.0 and "7" are one account."""
    if type(value) is str:
        key = value
    elif value is None:
        return NO_KEY
    elif isinstance(value, float) and value.is_integer():
        key = str(int(value))
    else:
        try:
            text = orjson.dumps(value, option=orjson.OPT_SORT_KEYS)
        except orjson.JSONEncodeError:  # an integer of over 64 bits, or deep nesting
            text = json.dumps(value, sort_keys=True, separators=(",", ":"), default=str).encode()
        if text == b"null" or text.startswith(b'"'):  # NaN, or a Python object that JSON writes as a string
            return account_key(orjson.loads(text))
        key = text.decode()
    if 4 * len(key) <= MAX_KEY_BYTES or len(encoded := key.encode()) <= MAX_KEY_BYTES:
        return key
    return f"{encoded[: MAX_KEY_BYTES // 2].decode(errors='ignore')}…{hashlib.sha256(encoded).hexdigest()[:32]}"
