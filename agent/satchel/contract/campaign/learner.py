"""The campaign's [learner] table: the solver, and for the paper's solvers the class of policies."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from satchel.contract.campaign.fields import Name, Number, TomlTable, code_name, lower
from satchel.contract.errors import unknown

BUILT_IN_ORACLES = ("linear", "trees", "rules")

Scalar = bool | float | str


class Test(TomlTable):
    """On one feature. Every part that is given must hold."""

    one_of: list[Scalar] | None = Field(None, description="It equals one of these, or is a list with one of them.")
    at_least: Number | None = None
    at_most: Number | None = None
    above: Number | None = None
    below: Number | None = None

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        lowest = [bound for bound in (self.at_least, self.above) if bound is not None]
        highest = [bound for bound in (self.at_most, self.below) if bound is not None]
        if lowest and highest and max(lowest) > min(highest):
            raise ValueError("can never hold: its lower bound is above its upper one")
        return self


def _expand_shorthand(test: object) -> object:
    """A bare value, or a list of values, stands for a `one_of` test."""
    return test if isinstance(test, dict | Test) else {"one_of": test if isinstance(test, list) else [test]}


class Rule(TomlTable):
    """Takes its action where every test holds."""

    when: dict[
        Name, Annotated[Test, BeforeValidator(_expand_shorthand, json_schema_input_type=Test | Scalar | list[Scalar])]
    ] = Field({}, description="By feature, with dots for nested ones.")
    action: Name


class RulePolicy(TomlTable):
    """The first rule that holds, and whose action is allowed, decides. Where there is no such rule, none is taken."""

    name: Name | None = None
    rules: list[Rule] = Field(min_length=1)


class LearnerSettings(TomlTable):
    """How policies are learned. All but the solver are for descent and paper."""

    solver: Annotated[Literal["barrier", "descent", "paper"], BeforeValidator(lower)] = "barrier"
    oracle: str | None = Field(
        None, description="linear, trees, rules or module:object; rules where there are policies."
    )
    policies: list[RulePolicy] = Field([], max_length=10_000)
    delta: float = Field(0.05, gt=0, lt=1, description="For paper: δ, the chance that its bounds fail.")
    log_policies: float | None = Field(None, gt=0, le=1e6, description="For paper: ln|Π|; 50 unless they are listed.")
    margin: float = Field(1.0, ge=0, le=1e6, description="For paper: c, in the budget's margin c·√(KT ln(T|Π|/δ)).")

    @field_validator("oracle")
    @classmethod
    def _known_oracle(cls, oracle: str | None) -> str | None:
        if oracle is None or ":" in oracle:
            return oracle and code_name(oracle)
        if oracle.lower() not in BUILT_IN_ORACLES:
            raise ValueError(f"{unknown('oracle', oracle, BUILT_IN_ORACLES)} (name your own as module:object)")
        return oracle.lower()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.solver == "barrier" and (self.oracle or self.policies):
            raise ValueError('the barrier solver has no class of policies; add solver = "descent"')
        if (self.oracle_name == "rules") != bool(self.policies):
            raise ValueError("[[learner.policies]] and the oracle rules go together; give both, or only the policies")
        return self

    @property
    def oracle_name(self) -> str:
        return self.oracle or ("rules" if self.policies else "linear")
