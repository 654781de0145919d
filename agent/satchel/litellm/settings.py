"""The plug-in's settings for each model group."""

import os
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, SecretStr, TypeAdapter, ValidationError, field_validator

Feature = Literal["prompt", "prompt_tokens", "team", "user", "end_user", "conversation"]
REFUSE, BASELINE = "refuse", "baseline"  # what on_unavailable and on_exhausted may name instead of a model
_FROM_ENVIRONMENT = "os.environ/"  # LiteLLM's own spelling


class _Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class JudgeSettings(_Settings):
    model: str
    daily_usd: float | None = Field(None, gt=0)
    share: float = Field(0.05, gt=0, le=1)
    criteria: str = "The answer is correct, complete and does what the request asks."
    max_tokens: int = Field(16, gt=0)


class GroupSettings(_Settings):
    url: str
    token: SecretStr | None = None
    campaign: str | None = None
    timeout: float = Field(2.0, gt=0)
    fallback: str | None = None
    on_unavailable: str | None = None
    on_exhausted: str | None = None
    features: frozenset[Feature] = frozenset(get_args(Feature))
    resource: str = "usd"
    failure_reward: float = 0.0
    unbooked_calls: frozenset[str] = frozenset()
    judge: JudgeSettings | None = None

    @field_validator("url", "token", mode="before")
    @classmethod
    def _read_variable(cls, value: object) -> object:
        if not (isinstance(value, str) and value.startswith(_FROM_ENVIRONMENT)):
            return value
        if (name := value.removeprefix(_FROM_ENVIRONMENT)) not in os.environ:
            raise ValueError(f"the environment variable {name} is not set")
        return os.environ[name]


def settings_by_group(given: object) -> dict[str, GroupSettings]:
    try:
        groups = TypeAdapter(dict[str, GroupSettings]).validate_python(given)
    except ValidationError as error:  # its own text would show the values, and one may be the token
        faults = (f"{'.'.join(map(str, ('satchel', *each['loc'])))}: {each['msg']}" for each in error.errors())
        is_flat = any(len(each["loc"]) < 2 for each in error.errors())
        raise ValueError("; ".join(faults) + " (give the settings under each model group's name)" * is_flat) from None
    for name, settings in groups.items():
        if (judge := settings.judge) and judge.model not in groups and judge.daily_usd is None:
            raise ValueError(f"satchel.{name}.judge.daily_usd: is required, unless Satchel routes the judge's group")
        if judge and judge.model in groups and groups[judge.model].judge:
            raise ValueError(f"satchel.{name}.judge.model: should be a model group that has no judge itself")
    return groups
