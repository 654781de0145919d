"""The [rollout] table: which subjects Satchel decides for, and what the others get."""

from contextlib import suppress
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, model_validator

from satchel.contract.campaign.fields import Name, TomlTable, lower
from satchel.contract.errors import shown
from satchel.contract.spellings import as_text

SATCHEL, BASELINE = "satchel", "baseline"  # the two groups
MAX_COMPARED = 100  # resources and values: each has its sums in every report between shards


def as_share(value: object) -> float:
    number = value
    if isinstance(value, str):
        with suppress(ValueError):
            text = value.strip()
            number = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if isinstance(number, bool) or not hasattr(number, "__float__") or not 0 <= float(number) <= 1:
        raise ValueError(f'should be a share from 0 to 1, such as 0.1 or "10%", not {shown(value)}')
    return float(number)


Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(as_share, json_schema_input_type=float | str)]


class Rollout(TomlTable):
    """Satchel decides for a share of the subjects, and is compared with a baseline that serves the rest."""

    baseline: Annotated[Name, BeforeValidator(as_text)] = Field(
        description="Today's action, or none. A context's own baseline replaces it."
    )
    share: Share = Field(description="Of the subjects that Satchel decides for. 0 is shadow mode.")
    baseline_spending: Annotated[Literal["capped", "uncapped"], BeforeValidator(lower)] = Field(
        description="Whether the baseline is refused once it has spent its part of the budgets."
    )
    max_loss: Share | None = Field(
        None, description="Go back to share 0 once the mean reward is surely this far below the baseline's."
    )

    @model_validator(mode="before")
    @classmethod
    def _explain_what_is_missing(cls, table: object) -> object:
        given = {str(key).strip().lower().replace("-", "_") for key in table} if isinstance(table, dict) else None
        if given is not None and given <= cls.model_fields.keys() and "baseline_spending" not in given:
            raise ValueError(
                'baseline_spending: is missing; write "uncapped" if the baseline must never be refused, '
                'or "capped" if the budgets bind both groups'
            )
        return table

    @property
    def is_capped(self) -> bool:
        return self.baseline_spending == "capped"
