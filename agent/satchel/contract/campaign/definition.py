"""The campaign: its actions, their costs and its budgets. The models' docstrings are published in schemas/."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign.fields import Amount, Count, Name, Number, Seconds, TomlTable, TopicName, lower
from satchel.contract.campaign.goals import FLOOR, REWARD, Constraint, Objective
from satchel.contract.campaign.learner import LearnerSettings
from satchel.contract.campaign.limits import MAX_LIMITS, Limit, PeriodStart, check_layout
from satchel.contract.campaign.paper import PaperConstants
from satchel.contract.campaign.rollout import MAX_COMPARED, Rollout
from satchel.contract.campaign.sources import MAX_SOURCES, Source, source_cautions
from satchel.contract.errors import explain, shown, unknown
from satchel.contract.periods import period_name, rolling_schedule, schedule_of, zone_name
from satchel.contract.text import read_lines

NO_ACTION = "none"
OPEN_ACTION = "(open)"  # labels all the candidates that a campaign with open actions does not declare
UNKNOWN_REWARD = "unknown"
MAX_ACTIONS = 1000
MAX_RESOURCES = 1000
MAX_GOALS = 100
MAX_FILE_BYTES = 4 << 20


class CampaignError(ValueError):
    """A campaign that cannot be run. The message names the file, the key and the fix."""


class Action(TomlTable):
    """What taking an action uses up. A resource may stand under one of the two, or neither."""

    cost: dict[Name, Amount] = Field({}, description="Known beforehand: charged when decided.")
    max_cost: dict[Name, Amount] = Field(
        {}, description="Known only afterwards: this much is reserved, and the mean is learned."
    )
    retired: bool = Field(False, description="Never taken. An action removed from a running campaign becomes so.")

    @classmethod
    def _unknown_key(cls, key: str) -> str:
        dotted = '; if it is part of a name with a dot, quote that, as in [actions."gpt-4.1"]'
        return super()._unknown_key(key) + (dotted if key[:1].isdigit() else "")

    @model_validator(mode="after")
    def _one_kind_each(self) -> Self:
        if both := sorted(self.cost.keys() & self.max_cost.keys()):
            raise ValueError(f"{both[0]!r} stands under both cost and max_cost; keep cost if it is known beforehand")
        return self


class Topics(TomlTable):
    """Other names for the topics, which are NAME.contexts and so on by default."""

    contexts: TopicName | None = None
    outcomes: TopicName | None = None
    control: TopicName | None = None
    decisions: TopicName | None = None
    history: TopicName | None = None
    dead_letters: TopicName | None = None
    journal: TopicName | None = None
    inbox: TopicName | None = None


def _number_or_unknown(value: object, validate: ValidatorFunctionWrapHandler) -> object:
    try:
        return validate(lower(value))
    except ValidationError:
        raise ValueError(f'should be a number or "{UNKNOWN_REWARD}", not {shown(value)}') from None


class Campaign(TomlTable):
    """Actions, their costs, and the budgets that they share."""

    name: TopicName = Field(description="Names the topics and labels the metrics.")
    horizon: Count | None = Field(None, description="The rounds that the budgets must last.")
    period: Annotated[str | None, BeforeValidator(period_name)] = Field(
        None, description="In place of a horizon: the budgets renew this often, as in 1h, 1d, 1w or 1mo."
    )
    period_start: PeriodStart = Field(
        None, description="The weekday, time of day or day of the month on which a period begins."
    )
    time_zone: Annotated[str, AfterValidator(zone_name)] = Field("UTC", description="Where the periods begin.")
    max_reward: Number = Field(1.0, description="The highest reward of one round.")
    min_reward: Number = Field(0.0, description="The lowest reward of one round.")
    clip_reward: bool = Field(False, description="A reward outside the range is accepted, and learned from clipped.")
    window: Seconds = Field(600.0, description="How long a decision waits for its outcomes.")
    default_reward: Annotated[Number | Literal["unknown"], WrapValidator(_number_or_unknown)] = Field(
        0.0, description="The reward of a round that closes without one, or unknown if that says nothing."
    )
    must_act: bool = Field(False, description="none is taken only where no allowed action fits.")
    open_actions: bool = Field(False, description="Contexts may offer actions that the campaign does not declare.")
    missing_cost: Annotated[Literal["zero", "reserved"], BeforeValidator(lower)] = Field(
        "zero", description="What a max_cost that was never reported is charged when its round closes."
    )
    reserve: Annotated[Literal["max", "expected"], BeforeValidator(lower)] = Field(
        "max", description="What open rounds hold: each its max_cost, or together a high quantile of their cost."
    )
    overshoot_risk: float = Field(0.01, ge=1e-9, le=0.25, description="For expected: the chance of passing a budget.")
    max_age: Seconds | None = Field(None, description="Older contexts get none, with the reason expired.")
    memory: Count = Field(200_000, description="At least this many closed rounds are remembered by id.")
    max_open: Count = Field(2_000_000, description="With this many windows open, contexts get none.")
    max_open_bytes: Count = Field(
        256 << 20, description="Once a shard's open rounds keep this much of large contexts, new ones keep only the id."
    )
    max_accounts: Count = Field(1_000_000, description="The most accounts that limits by key may have at once.")
    subject: Name | None = Field(None, description="The feature that says who a round is about.")
    episode: Name | None = Field(None, description="The feature whose rounds keep their first action.")
    episode_gap: Seconds = Field(1800.0, description="An episode ends once it has had no round for this long.")
    amendments: bool = Field(False, description="Write late costs to the history, as events of their own.")
    revise_within: Seconds | None = Field(
        None, description="For this long after its decision, a closed round's reward can still be added to or replaced."
    )
    retention: Annotated[Seconds, Field(ge=1)] | None = Field(None, description="No context is kept for longer.")
    explain: bool = Field(False, description="Each decision carries its actions' forecasts, charges and masks.")
    rollout: Rollout | None = None
    budgets: dict[Name, Amount] = Field({}, max_length=MAX_RESOURCES, description="By resource.")
    limits: dict[Name, Limit] = Field({}, max_length=MAX_LIMITS, description="By name: further caps on resources.")
    actions: dict[Name, Action] = Field({}, max_length=MAX_ACTIONS, description="By name.")
    values: dict[Name, tuple[Number, Number]] = Field(
        {}, max_length=MAX_GOALS, description="By name: the lowest and highest that one round reports."
    )
    objective: Objective | None = Field(None, description="What to maximise in place of the reward.")
    constraints: list[Constraint] = Field([], max_length=MAX_GOALS)
    learner: LearnerSettings = LearnerSettings()
    topics: Topics = Topics()
    sources: dict[Name, Source] = Field(
        {}, max_length=MAX_SOURCES, description="By name: other programs' topics to take contexts or outcomes from."
    )

    _check_limits_layout = field_validator("limits", mode="before")(check_layout)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_reward >= self.max_reward:
            raise ValueError(f"max_reward: must be above min_reward, which is {self.min_reward:g}")
        if not self.actions and not self.open_actions:
            raise ValueError("actions: is missing; add a table such as [actions.small], or set open_actions = true")
        if self.open_actions and OPEN_ACTION in self.actions:
            raise ValueError(f"actions: {OPEN_ACTION} stands for all the actions that are not declared; rename it")
        if not min(self.min_reward, 0) <= (self.assumed_reward or 0) <= max(self.max_reward, 0):
            raise ValueError("default_reward: must lie between min_reward and max_reward")
        if self.budgets and self.horizon is None and self.period is None:
            raise ValueError('horizon: is missing; add the rounds that the budgets must last, or a period such as "1d"')
        schedule_of(self.period, self.period_start)
        for name, limit in self.limits.items():
            try:
                schedule = self.schedule_of(limit)
            except ValueError as error:
                raise ValueError(f"limits.{name}.{error}") from None
            if not (schedule or self.horizon):
                raise ValueError(f'limits.{name}: needs a period such as "1d", as the campaign has none and no horizon')
        if self.horizon and self.period:
            raise ValueError("period: budgets either renew or last for a horizon; remove one of the two")
        if NO_ACTION in self.actions:
            raise ValueError(f"actions.{NO_ACTION}: always exists and costs nothing; remove or rename it")
        resources = self.resources
        for name, action in self.actions.items():
            for kind, amounts in (("cost", action.cost), ("max_cost", action.max_cost)):
                if undefined := [resource for resource in amounts if resource not in resources]:
                    cause = unknown("resource", undefined[0], resources)
                    raise ValueError(f"actions.{name}.{kind}: {cause} (each needs a budget, a limit or a goal)")
        topics = [self.topic(role) for role in Topics.model_fields]
        if shared := [topic for topic in topics if topics.count(topic) > 1]:
            raise ValueError(f"topics: {shared[0]!r} is used twice; give each its own name")
        return self

    @model_validator(mode="after")
    def _limits_spell_their_resources(self) -> Self:
        """A limit may bring in a resource of its own, so one on "USD" would otherwise leave "usd" uncapped."""
        used = self._used_resources()
        alike = {_plainly(resource): resource for resource in used}
        for name, limit in self.limits.items():
            if limit.resource not in used and (meant := alike.get(_plainly(limit.resource))):
                raise ValueError(
                    f"limits.{name}.resource: unknown resource {shown(limit.resource)}; did you mean {meant!r}?"
                )
        return self

    @model_validator(mode="after")
    def _goals_name_what_exists(self) -> Self:
        for name, (lowest, highest) in self.values.items():
            if lowest >= highest:
                raise ValueError(f"values.{name}: should be [lowest, highest], with the lowest first")
            if name == REWARD or name in self.resources:
                raise ValueError(f"values.{name}: that is the reward or a resource already; rename it")
        for key, names in self._named_by_goals().items():
            if undefined := [name for name in names if name not in self.quantities]:
                raise ValueError(
                    f"{key}: {unknown('name', undefined[0], self.quantities)} (list values under [values])"
                )
            if REWARD in names and REWARD in self.resources:
                raise ValueError(f"{key}: a resource is named reward too; rename it")
        if self.objective and self.objective.kind == "log":
            for name in self.objective.of.keys() & self.values.keys():
                if self.values[name][1] <= 0:
                    raise ValueError(f"objective: {name} is never above 0, so it has no log")
        if self.objective and self.is_least_cost:
            if stray := [name for name in self.objective.of if name not in self.resources]:
                raise ValueError(f"objective.of: min_cost takes resources, and {stray[0]} is not one")
            if self.objective.is_relative and not self.rollout:
                raise ValueError(f"objective.{FLOOR}: a percentage needs a [rollout] to compare with; or give a number")
            if not self.objective.is_relative and self.objective.least_reward(0) > self.max_reward:
                raise ValueError(f'objective.{FLOOR}: is above max_reward; for a percentage, write it as in "98%"')
        if len(names := self.constraint_names + [FLOOR] * self.is_least_cost) != len(set(names)):
            raise ValueError("constraints: two have the same name")
        return self

    @model_validator(mode="after")
    def _sources_fit(self) -> Self:
        own, starts = {self.topic(role) for role in Topics.model_fields}, dict[str, str]()
        for name, source in self.sources.items():
            if source.topic in own:
                raise ValueError(
                    f"sources.{name}.topic: {source.topic} is one of the campaign's own topics, which Satchel creates "
                    "and writes; rename that under [topics]"
                )
            if starts.setdefault(source.topic, source.start) != source.start:
                raise ValueError(f"sources.{name}.start: {source.topic} is read once, so its sources need one start")
            for key, kind, known in (("cost", "resource", self.resources), ("values", "value", self.values)):
                if stray := [each for each in getattr(source, key) or () if each not in known]:
                    raise ValueError(f"sources.{name}.{key}: {unknown(kind, stray[0], known)}")
            for key in ("subject", "episode"):
                if getattr(source, key) and not getattr(self, key):
                    raise ValueError(
                        f'sources.{name}.{key}: the campaign has none; name its feature, as in {key} = "…"'
                    )
            reward = source.reward
            lowest, highest = self.accepted_rewards
            if reward and not isinstance(reward, str) and not lowest <= reward <= highest:
                raise ValueError(f"sources.{name}.reward: must lie between min_reward and max_reward")
        return self

    @model_validator(mode="after")
    def _rollout_can_run(self) -> Self:
        if self.rollout is None:
            return self
        baseline, known = self.rollout.baseline, [*self.actions, NO_ACTION]
        if baseline not in known and not self.open_actions:
            raise ValueError(f"rollout.baseline: {unknown('action', baseline, known)}")
        if baseline in self.actions and self.actions[baseline].retired:
            raise ValueError(f"rollout.baseline: {baseline!r} is retired, and so is never taken; name another action")
        if len(self.quantities) - 1 > MAX_COMPARED:
            raise ValueError(f"rollout: can compare up to {MAX_COMPARED} resources and values; remove some")
        if REWARD in self.resources:
            raise ValueError("rollout: a resource is named reward, which the lift has already; rename it")
        return self

    @model_validator(mode="after")
    def _learner_can_run(self) -> Self:
        for number, policy in enumerate(self.learner.policies):
            for rule in policy.rules:
                if rule.action not in (*self.actions, NO_ACTION):
                    raise ValueError(f"learner.policies.{number}: {unknown('action', rule.action, self.actions)}")
        for key, is_set, reason in (
            ("open_actions", self.open_actions, "its policies choose among fixed actions"),
            ("rollout", self.rollout is not None, "its estimates need every action to have a chance in every round"),
            ("episode", self.episode is not None, "its estimates need every round to be a draw of its own"),
            ("objective", self.is_least_cost, "its mixture has no price to raise"),
            ("must_act", self.must_act, "its mixture meets a budget by taking none"),
            ("default_reward", self.assumed_reward is None, "its estimates need every round's reward"),
        ):
            if is_set and self.learner.solver != "barrier":
                raise ValueError(f'{key}: needs solver = "barrier"; {self.learner.solver} cannot do it, as {reason}')
        if self.learner.solver == "paper":
            if self.period:
                raise ValueError('learner.solver: the paper needs a horizon; with a period, use solver = "descent"')
            if self.limits:
                raise ValueError('learner.solver: the paper knows only budgets; with limits, use solver = "descent"')
            self.paper_constants().check()
        return self

    def _used_resources(self) -> list[str]:
        return [*self.budgets, *(name for action in self.actions.values() for name in action.cost | action.max_cost)]

    def _named_by_goals(self) -> dict[str, list[str]]:
        named = {f"constraints.{number}.of": list(constraint.of) for number, constraint in enumerate(self.constraints)}
        return named | ({"objective": [*self.objective.of, *self.objective.target]} if self.objective else {})

    @property
    def resources(self) -> dict[str, float]:
        """Every resource's budget. One that only a limit or a goal names gets a budget too large to reach."""
        used = {resource for action in self.actions.values() for resource in action.cost | action.max_cost}
        named = (name for names in self._named_by_goals().values() for name in names)
        others = [*(limit.resource for limit in self.limits.values()), *(name for name in named if name in used)]
        if self.objective and self.is_least_cost and self.open_actions:  # only the contexts name their costs
            others += [name for name in self.objective.of if name not in (REWARD, *self.values)]
        return self.budgets | {name: MAX_AMOUNT for name in others if name not in self.budgets}

    @property
    def accepted_rewards(self) -> tuple[float, float]:
        return (-MAX_AMOUNT, MAX_AMOUNT) if self.clip_reward else (self.min_reward, self.max_reward)

    @property
    def writes_amendments(self) -> bool:
        """A consumer of a campaign with none of these keys may rely on one history event for each round."""
        return bool(self.amendments or self.routed_by or self.revise_within or self.rollout)

    @property
    def routed_by(self) -> str | None:
        """The feature whose rounds are all decided on one shard."""
        return self.subject or self.episode

    @property
    def has_goals(self) -> bool:
        return bool(self.values or self.objective or self.constraints)

    @property
    def assumed_reward(self) -> float | None:
        """`default_reward`, with None for unknown."""
        return None if isinstance(self.default_reward, str) else self.default_reward

    @property
    def indexed_actions(self) -> dict[str, Action]:
        """The actions that have an index, and so a model of their own. Open actions all share one."""
        return {OPEN_ACTION: Action()} if self.open_actions else self.actions

    @property
    def quantities(self) -> list[str]:
        """The names of everything that a round yields, in the order of the paper's outcome vector."""
        return [REWARD, *self.resources, *self.values]

    @property
    def is_least_cost(self) -> bool:
        return self.objective is not None and self.objective.kind == "min_cost"

    @property
    def constraint_names(self) -> list[str]:
        return [constraint.name or str(number) for number, constraint in enumerate(self.constraints)]

    @property
    def code(self) -> set[str]:
        """The Python objects that the campaign names, each as module:object."""
        named = [self.learner.oracle, self.objective.function if self.objective else None]
        return {name for name in named if name and ":" in name}

    @property
    def shape(self) -> object:
        """A value to compare: campaigns whose shapes are equal can serve each other's policies."""
        learned = [(name, sorted(action.max_cost)) for name, action in self.indexed_actions.items()]
        return learned, self.quantities, self.learner, [each.of for each in self.constraints], self.objective

    @property
    def schedule(self) -> str | None:
        """Of the budgets; see `contract.periods`."""
        return schedule_of(self.period, self.period_start)

    def schedule_of(self, limit: Limit) -> str | None:
        if limit.rolling:
            return rolling_schedule(limit.rolling)
        period = limit.period or self.period
        return schedule_of(period, limit.period_start or (self.period_start if period == self.period else None))

    def paper_constants(self) -> PaperConstants:
        costs = [action.cost | action.max_cost for action in self.actions.values()]
        highest_costs = {
            resource: max(amounts.get(resource, 0) for amounts in [{}, *costs]) for resource in self.budgets
        }
        budgets = [self.budgets[resource] / cost for resource, cost in highest_costs.items() if cost]
        return PaperConstants(len(self.actions) + 1, budgets, self.horizon or 1, self.learner)

    def cautions(self) -> list[str]:
        """Warnings about settings that are valid, but probably mistakes."""
        cautions = []
        if self.max_reward <= 0 and not (self.objective or self.must_act):
            cautions.append(
                "no reward is above 0, which none earns, so none will be taken; add a constant to the rewards"
            )
        costs = {name: action.cost | action.max_cost for name, action in self.actions.items()}
        for resource, budget in self.budgets.items():
            if not (self.open_actions or any(resource in amounts for amounts in costs.values())):
                cautions.append(f"no action uses the resource {resource!r}, unless a context gives it a cost")
            unaffordable = [name for name, amounts in costs.items() if amounts.get(resource, 0) > budget]
            cautions += [f"the action {name!r} needs more {resource} than the whole budget" for name in unaffordable]
        for name, limit in self.limits.items():
            cautions += self._limit_cautions(
                name, limit, [amounts.get(limit.resource, 0) for amounts in costs.values()]
            )
        for key, feature in (("subject", self.subject), ("episode", self.episode)):
            if feature and feature.startswith("features."):
                cautions.append(f'{key}: is looked up inside the features; did you mean "{feature.partition(".")[2]}"?')
        if self.episode is None and self.episode_gap != Campaign.model_fields["episode_gap"].default:
            cautions.append('episode_gap: does nothing without a feature, as in episode = "conversation"')
        for key, seconds in (("window", self.window), ("revise_within", self.revise_within or 0)):
            if self.retention and seconds > self.retention:
                cautions.append(f"{key}: is longer than the retention, after which a round teaches nothing")
        return [*cautions, *source_cautions(self.sources)]

    def _limit_cautions(self, name: str, limit: Limit, costs: list[float]) -> Iterator[str]:
        if not (any(costs) or self.open_actions) and limit.resource not in self.budgets:
            closest = get_close_matches(limit.resource, self._used_resources(), n=1)
            hint = "".join(f"; did you mean {other!r}?" for other in closest if other != limit.resource)
            yield f"limits.{name}: no action uses {limit.resource!r}, unless a context gives it a cost{hint}"
        if limit.per and not (limit.period or limit.rolling) and _is_period(limit.per):
            yield f'limits.{name}: per names a feature; to renew the amount, write period = "{limit.per}"'
        if limit.per and limit.per.startswith("features."):
            yield f'limits.{name}: per is looked up inside the features; did you mean "{limit.per.partition(".")[2]}"?'
        if 0 < limit.amount < max(costs, default=0):
            yield f"limits.{name}: an action needs {max(costs):g} {limit.resource}, which is more than the amount"
        if limit.per and self.learner.solver != "barrier":
            yield f"limits.{name}: {self.learner.solver} keeps each account's cap, but only barrier can pace one"

    def topic(self, role: str) -> str:
        """The name of the topic for one of the keys of [topics]."""
        return getattr(self.topics, role) or f"{self.name}.{role.replace('_', '-')}"

    def source_topics(self, role: str | None = None) -> list[str]:
        """The sources' topics, or those that are read into "contexts" or into "outcomes"."""
        return list(dict.fromkeys(source.topic for source in self.sources.values() if role in (None, source.into)))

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


def _plainly(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip(" .,;")


def _is_period(text: str) -> bool:
    try:
        return bool(period_name(text))
    except ValueError:
        return False


def _read_toml(path: str | os.PathLike[str]) -> dict[str, object]:
    if os.path.getsize(path) > MAX_FILE_BYTES:
        raise ValueError(f"is over {MAX_FILE_BYTES >> 20} MiB, which is too large for a campaign")
    with open(path, "rb") as file:
        lines = list(read_lines(file))
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = lines[int(found[1]) - 1].strip() if found and int(found[1]) <= len(lines) else ""
        raise ValueError(f"is not valid TOML: {error}{_toml_hint(line)}") from None


def _toml_hint(line: str) -> str:
    for pattern, fix in (
        (r"[“”‘’]", 'use straight quotes (")'),
        (r"\xa0", "replace the non-breaking space with a plain one"),
        (r"=\s*\d+,\d", "write numbers with a decimal point and without commas"),
        (r"^\w+\s*=\s*[\d.]*[A-Za-z$]", "put text and durations in quotes"),
        (r"=\s*\{[^=]*:", "write = and not : inside braces"),
        (r"^[^=\[]+$", "write key = value, or begin a comment with #"),
        (r"^\[.*[^\w.\[\]\"'-]|^\[.*[^\x00-\x7f]", 'put such a name in quotes, as in [actions."my name"]'),
    ):
        if re.search(pattern, line.split("#")[0][:200]):
            return f": {shown(line)}; {fix}"
    return f": {shown(line)}" if line else ""
