"""Goals on averages over the run. They name the reward, any resource, and the campaign's values."""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from satchel.contract.campaign.fields import CodeName, Name, Number, TomlTable, lower
from satchel.contract.errors import shown

REWARD = "reward"
FLOOR = "reward_at_least"  # min_cost's bound goes by this name among the constraints
_PERCENTAGE = r"^\d{1,3}(\.\d+)? ?%$"


def _equal_weights(names: object) -> object:
    if isinstance(names, str):
        return {names: 1}
    return dict.fromkeys(names, 1) if isinstance(names, list) and all(isinstance(n, str) for n in names) else names


Weights = Annotated[
    dict[Name, Number], BeforeValidator(_equal_weights, json_schema_input_type=dict[str, float] | list[str] | str)
]


def _amount_or_percentage(value: object) -> object:
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    if value is None or is_number or (isinstance(value, str) and re.fullmatch(_PERCENTAGE, value)):
        return value
    raise ValueError(
        f'should be a mean reward such as 0.9, or a share of the baseline\'s such as "98%", not {shown(value)}'
    )


RewardFloor = Annotated[
    Number | Annotated[str, Field(pattern=_PERCENTAGE)] | None, BeforeValidator(_amount_or_percentage)
]


class Objective(TomlTable):
    """A concave function of the mean outcome of a round."""

    kind: Annotated[Literal["max_min", "log", "distance", "custom", "min_cost"], BeforeValidator(lower)]
    of: Weights = Field({}, description="Names, or a weight for each name.")
    target: dict[Name, Number] = Field({}, description="For distance: the mean wanted of each name.")
    function: CodeName | None = Field(None, description="For custom: it returns the value and a supergradient.")
    reward_at_least: RewardFloor = Field(
        None, description='For min_cost: the mean reward to keep, or a share of the baseline group\'s such as "98%".'
    )

    @model_validator(mode="after")
    def _has_what_its_kind_needs(self) -> Self:
        needed = {"distance": ["target"], "custom": ["of", "function"], "min_cost": ["of", FLOOR]}.get(
            self.kind, ["of"]
        )
        for key in ("of", "target", "function", FLOOR):
            if (getattr(self, key) not in (None, {})) != (key in needed):
                raise ValueError(f"the kind {self.kind} " + (f"needs {key}" if key in needed else f"takes no {key}"))
        if self.kind == "log" and min(self.of.values()) <= 0:
            raise ValueError("the weights of a sum of logs must be above 0")
        if self.kind == "min_cost" and min(self.of.values()) <= 0:
            raise ValueError("the weights of the costs must be above 0")
        if self.kind == "custom" and set(self.of.values()) != {1}:
            raise ValueError("the kind custom takes a list of names under of, with no weights")
        return self

    @property
    def is_relative(self) -> bool:
        return isinstance(self.reward_at_least, str)

    def least_reward(self, baseline: float) -> float:
        """The mean reward that min_cost keeps, where the baseline group has this mean."""
        if isinstance(self.reward_at_least, str):
            return baseline - (1 - float(self.reward_at_least[:-1]) / 100) * abs(baseline)
        return self.reward_at_least or 0.0


class Constraint(TomlTable):
    """Bounds on the mean of a weighted sum. Unlike a budget, it is met on average."""

    of: Weights = Field(min_length=1, description="Names, or a weight for each name.")
    at_least: Number | None = None
    at_most: Number | None = None
    name: Name | None = Field(None, description="Labels its metrics; its place in the list, from 0, by default.")

    @model_validator(mode="after")
    def _is_bounded(self) -> Self:
        if self.at_least is None and self.at_most is None:
            raise ValueError("needs at_least, at_most or both")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("at_least is above at_most; swap them")
        if not any(self.of.values()):
            raise ValueError("of: needs a weight that is not 0")
        return self
