"""The campaign: what may be done, what it costs, and what may be spent."""

import os
import re
import tomllib
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.problems import explain, shown, unknown
from satchel.contract.text import read_lines
from satchel.contract.times import parse_duration

NO_ACTION = "none"
MAX_ACTIONS = 1000
MAX_RESOURCES = 1000
MAX_FILE_BYTES = 4 << 20


class CampaignError(ValueError):
    """A campaign that cannot be run. The message names the file, the key and the fix."""


def _topic_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,199}", name):
        raise ValueError(f"{shown(name)} cannot name a Kafka topic; use up to 200 of A-Z a-z 0-9 . _ -")
    return name


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


TopicName = Annotated[str, AfterValidator(_topic_name)]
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


class _Table(BaseModel):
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
            if key not in cls.model_fields:
                raise ValueError(cls._unknown_key(str(typed)))
            if key in recognised:
                raise ValueError(f"{key} is given twice; remove one")
            recognised[key] = value
        return recognised

    @classmethod
    def _unknown_key(cls, key: str) -> str:
        if key in Campaign.model_fields:
            return f"{key} belongs to the campaign itself; move it above the first [table]"
        return unknown("key", key, cls.model_fields)


class Action(_Table):
    """What taking an action uses up. A resource may stand under one of the two, or neither."""

    cost: dict[Name, Amount] = Field({}, description="Known beforehand: charged when decided.")
    max_cost: dict[Name, Amount] = Field(
        {}, description="Known only afterwards: this much is reserved, and the mean is learned."
    )

    @classmethod
    def _unknown_key(cls, key: str) -> str:
        dotted = '; if it is part of a name with a dot, quote that, as in [actions."gpt-4.1"]'
        return super()._unknown_key(key) + (dotted if key[:1].isdigit() else "")

    @model_validator(mode="after")
    def _one_kind_each(self) -> Self:
        if both := sorted(self.cost.keys() & self.max_cost.keys()):
            raise ValueError(f"{both[0]!r} stands under both cost and max_cost; keep cost if it is known beforehand")
        return self


class LearnerSettings(_Table):
    """How policies are learned."""

    solver: Annotated[Literal["barrier"], BeforeValidator(_lower)] = "barrier"


class Topics(_Table):
    """Other names for the topics, which are NAME.contexts and so on by default."""

    contexts: TopicName | None = None
    outcomes: TopicName | None = None
    decisions: TopicName | None = None
    history: TopicName | None = None
    dead_letters: TopicName | None = None
    journal: TopicName | None = None


class Campaign(_Table):
    """Actions, their costs, and the budgets that they share."""

    name: TopicName = Field(description="Names the topics and labels the metrics.")
    horizon: Count | None = Field(None, description="The rounds that the budgets must last.")
    max_reward: Number = Field(1.0, description="The highest reward of one round.")
    min_reward: Number = Field(0.0, description="The lowest reward of one round.")
    window: Seconds = Field(600.0, description="How long a decision waits for its outcomes.")
    default_reward: Number = Field(0.0, description="The reward of a round that closes without one.")
    missing_cost: Annotated[Literal["zero", "reserved"], BeforeValidator(_lower)] = Field(
        "zero", description="What a max_cost that was never reported is charged when its round closes."
    )
    max_age: Seconds | None = Field(None, description="Older contexts get none, with the reason expired.")
    memory: Count = Field(200_000, description="At least this many closed rounds are remembered by id.")
    max_open: Count = Field(2_000_000, description="With this many windows open, contexts get none.")
    budgets: dict[Name, Amount] = Field({}, max_length=MAX_RESOURCES, description="By resource.")
    actions: dict[Name, Action] = Field(min_length=1, max_length=MAX_ACTIONS, description="By name.")
    learner: LearnerSettings = LearnerSettings()
    topics: Topics = Topics()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_reward >= self.max_reward:
            raise ValueError(f"max_reward: must be above min_reward, which is {self.min_reward:g}")
        if not min(self.min_reward, 0) <= self.default_reward <= max(self.max_reward, 0):
            raise ValueError("default_reward: must lie between min_reward and max_reward")
        if self.budgets and self.horizon is None:
            raise ValueError("horizon: is missing; add the number of rounds that the budgets must last")
        if NO_ACTION in self.actions:
            raise ValueError(f"actions.{NO_ACTION}: always exists and costs nothing; remove or rename it")
        for name, action in self.actions.items():
            for kind, amounts in (("cost", action.cost), ("max_cost", action.max_cost)):
                if stray := [resource for resource in amounts if resource not in self.budgets]:
                    cause = unknown("resource", stray[0], self.budgets)
                    raise ValueError(f"actions.{name}.{kind}: {cause} (each needs a line under [budgets])")
        topics = [self.topic(role) for role in Topics.model_fields]
        if shared := [topic for topic in topics if topics.count(topic) > 1]:
            raise ValueError(f"topics: {shared[0]!r} is used twice; give each its own name")
        return self

    @classmethod
    def _unknown_key(cls, key: str) -> str:
        if key == "period":
            return "period: budgets that renew are not available; set horizon to the rounds they must last"
        return unknown("key", key, cls.model_fields)

    def cautions(self) -> list[str]:
        """What is valid, but unlikely to be meant."""
        cautions = []
        if self.max_reward <= 0:
            cautions.append(
                "no reward is above 0, which none earns, so none will be taken; add a constant to the rewards"
            )
        costs = {name: action.cost | action.max_cost for name, action in self.actions.items()}
        for resource, budget in self.budgets.items():
            if not any(resource in amounts for amounts in costs.values()):
                cautions.append(f"no action uses the resource {resource!r}")
            dear = [name for name, amounts in costs.items() if amounts.get(resource, 0) > budget]
            cautions += [f"the action {name!r} needs more {resource} than the whole budget" for name in dear]
        return cautions

    def topic(self, role: str) -> str:
        """The name of the topic for contexts, outcomes, decisions, history, dead_letters or the journal."""
        return getattr(self.topics, role) or f"{self.name}.{role.replace('_', '-')}"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file. Raises ValueError with the file, the key and the fix."""
        try:
            return cls.model_validate(_read_toml(path))
        except ValidationError as error:
            raise CampaignError("\n".join(f"{path}: {line}" for line in explain(error))) from None
        except OSError as error:
            raise CampaignError(f"{path}: {error.strerror}; `satchel init` writes a campaign") from None
        except (ValueError, RecursionError) as error:
            raise CampaignError(f"{path}: {error}") from None


def _read_toml(path: str | os.PathLike[str]) -> dict[str, object]:
    if os.path.getsize(path) > MAX_FILE_BYTES:
        raise ValueError(f"is over {MAX_FILE_BYTES >> 20} MiB, which is too large for a campaign")
    with open(path, "rb") as file:
        lines = list(read_lines(file))
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1].strip() if place and int(place[1]) <= len(lines) else ""
        raise ValueError(f"is not valid TOML: {error}{_toml_hint(line)}") from None


def _toml_hint(line: str) -> str:
    for pattern, fix in (
        (r"[“”‘’]", 'use straight quotes (")'),
        (r"\xa0", "replace the non-breaking space with a plain one"),
        (r"=\s*\d+,\d", "write numbers with a decimal point and without commas"),
        (r"^\w+\s*=\s*[\d.]*[A-Za-z$]", "put text and durations in quotes"),
        (r"^[^=\[]+$", "write key = value, or begin a comment with #"),
        (r"^\[.*[^\w.\[\]\"'-]|^\[.*[^\x00-\x7f]", 'put such a name in quotes, as in [actions."my name"]'),
    ):
        if re.search(pattern, line.split("#")[0][:200]):
            return f": {shown(line)}; {fix}"
    return f": {shown(line)}" if line else ""
