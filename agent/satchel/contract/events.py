"""The events on a campaign's topics. schemas/ is generated from these models."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, field_validator, model_validator

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign.fields import Amount
from satchel.contract.campaign.rollout import Share
from satchel.contract.errors import SINGLE, TABLE, unknown
from satchel.contract.spellings import as_final, as_flag, as_text, as_written
from satchel.contract.times import MAX_EPOCH_SECONDS, parse_timestamp

MAX_EVENT_BYTES = 512 * 1024
MAX_DEPTH = 32
MAX_VALUES = 50_000
MAX_ID_LENGTH = 512
MAX_CANDIDATES = 1000
MAX_ACTION_LENGTH = 200


Text = Annotated[str, BeforeValidator(as_text, json_schema_input_type=str | int)]
Id = Annotated[
    str,
    Field(min_length=1, max_length=MAX_ID_LENGTH),
    BeforeValidator(as_text, json_schema_input_type=str | int),
]
Timestamp = Annotated[
    float,
    Field(ge=0, lt=MAX_EPOCH_SECONDS),
    BeforeValidator(parse_timestamp, json_schema_input_type=float | str),
]
Spent = Annotated[float, Field(ge=0, le=MAX_AMOUNT), BeforeValidator(as_written)]
NewAmount = Annotated[float, Field(ge=0, le=MAX_AMOUNT)]
Final = bool | Literal["reward", "cost"]


class Reason(StrEnum):
    """Why a context got its action."""

    POLICY = "policy"
    BUDGET_EXHAUSTED = "budget_exhausted"
    NO_ACTION_ALLOWED = "no_action_allowed"
    EXPIRED = "expired"
    HORIZON_REACHED = "horizon_reached"
    PAUSED = "paused"
    TOO_MANY_OPEN = "too_many_open"
    TOO_MANY_ACCOUNTS = "too_many_accounts"
    REPEATED = "repeated"
    BASELINE = "baseline"
    EPISODE = "episode"
    ACCOUNT_SPLIT = "account_split"


class _EventModel(BaseModel):
    model_config = ConfigDict(extra="ignore", allow_inf_nan=False)


class OfferedAction(BaseModel):
    """An action, with what is particular to this round."""

    # A misspelt max_cost would otherwise be ignored, and the round would hold too little.
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    id: Text
    features: dict[Text, Any] | None = Field(None, description="The same as its entry of action_features.")
    # A null amount is refused: it is what a failed look-up of a price gives, and the action would pass for free.
    cost: dict[str, Spent] | None = Field(None, description="By resource, in place of the campaign's.")
    max_cost: dict[str, Spent] | None = Field(None, description="By resource, in place of the campaign's.")

    @model_validator(mode="before")
    @classmethod
    def _name_an_unknown_field(cls, entry: object) -> object:
        if not isinstance(entry, Mapping):
            return entry
        for name in entry:
            if name not in cls.model_fields:
                missing = [field for field in cls.model_fields if field not in entry]
                raise ValueError(unknown("field", str(name), missing or cls.model_fields))
        return entry


_BY_SHAPE = Discriminator(lambda value: TABLE if isinstance(value, Mapping | OfferedAction) else SINGLE)
ActionEntry = Annotated[Annotated[Text, Tag(SINGLE)] | Annotated[OfferedAction, Tag(TABLE)], _BY_SHAPE]
LimitAmounts = Annotated[Annotated[Amount, Tag(SINGLE)] | Annotated[dict[Text, Amount | None], Tag(TABLE)], _BY_SHAPE]


class Context(_EventModel):
    """A request for a decision."""

    id: Id
    features: dict[Text, Any] | None = Field(None, description="Any JSON; nothing is declared beforehand.")
    actions: list[ActionEntry] | None = Field(None, description="Those allowed now; all of them by default.")
    action_features: dict[Text, dict[Text, Any] | None] | None = Field(
        None, description="By action: what describes it in this round."
    )
    time: Timestamp | None = Field(None, description="When the request was made; used for max_age.")
    # Any value is accepted here, as a campaign with no rollout ignores the field.
    baseline: Any = Field(None, description="In a rollout: the action that the caller's own rule would take.")


class Outcome(_EventModel):
    """What came of a decision. A round's outcomes add up until it closes."""

    id: Id | None = Field(None, description="The decision's. It may be left out for a subject or an episode.")
    reward: Annotated[float | None, BeforeValidator(as_written)] = None
    cost: dict[str, Spent | None] | None = Field(None, description="By resource.")
    values: dict[str, Annotated[float | None, BeforeValidator(as_written)]] | None = Field(
        None, description="By the names under the campaign's [values]. They close with the reward."
    )
    outcome_id: Id | None = Field(None, description="Outcomes of one round that share it count once.")
    final: Final = Field(False, description="true closes the round; reward or cost closes that side.")
    cancelled: bool | None = Field(False, description="The action was never carried out. This closes the round.")
    partial: bool | None = Field(False, description="More of this bill is to come, or else missing_cost applies.")
    replaces: bool | None = Field(False, description="Its reward, values and costs replace the round's.")
    # Any value is accepted in these three, as an outcome with an id ignores them.
    subject: Any = Field(None, description="Without an id: it goes to this subject's latest round.")
    episode: Any = Field(None, description="Without an id: it is for this whole episode.")
    time: Any = Field(None, description="Without an id: only the rounds that were decided by this time can take it.")

    @model_validator(mode="before")
    @classmethod
    def _names_its_round(cls, event: object) -> object:
        if isinstance(event, Mapping) and all(event.get(name) is None for name in ("id", "subject", "episode")):
            raise ValueError("id: is missing")
        return event

    @field_validator("cancelled", "partial", "replaces", mode="before")
    @classmethod
    def _ignore_other_values(cls, value: object) -> bool:
        """Producers older than these fields may have one of their own by the name, such as a date or a reason."""
        return bool(as_flag(value))

    @field_validator("final", mode="before")
    @classmethod
    def _accept_any_spelling(cls, value: object) -> object:
        if not isinstance(final := as_final(value), bool | str) or final not in (True, False, "reward", "cost"):
            raise ValueError('should be true, false, "reward" or "cost"')
        return final


class Forget(BaseModel):
    """The rounds of a subject, or those that were decided in a stretch of time."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)  # a misspelt bound would forget too much

    subject: Any = Field(None, description="Its key, or a list of several.")
    since: Timestamp | None = Field(None, description="From the beginning by default.")
    until: Timestamp | None = Field(None, description="Not included. Up to now by default.")


class Control(_EventModel):
    """A change to a running campaign. It names a state and not a step, so sending it twice does no harm."""

    budgets: dict[str, NewAmount] = Field({}, description="New whole amounts.")
    limits: dict[str, LimitAmounts] = Field(
        {}, description="By limit: its new amount, or new amounts by key. null gives a key the limit's amount again."
    )
    paused: bool | None = None
    share: Share | None = Field(None, description="In a rollout: of the subjects that Satchel decides for.")
    forget: Forget | None = Field(None, description="These rounds leave the training set and what Satchel stores.")


class ActionExplanation(_EventModel):
    """How one candidate stood in a round."""

    reward: float | None = Field(description="The forecast, or null if the policy makes none.")
    cost: dict[str, float] = Field(description="The forecast, by resource.")
    charge: float = Field(description="That cost at the prices of the moment, in units of the reward.")
    probability: float = Field(description="With which Satchel takes it, or in the baseline group suggests it.")
    masked_by: str | None = Field(description="The budget, the limit and key, or the rule that excludes it.")


class FeatureWeight(_EventModel):
    feature: str
    word: str | None = Field(description="One of the feature's words or tags, or null for the whole feature.")
    weight: float = Field(description="How much smaller the likeliest action's lead is without it.")


class Explanation(_EventModel):
    """How a context would be decided now."""

    id: str
    policy: int
    group: Literal["satchel", "baseline"] | None = Field(None, description="Left out where there is no rollout.")
    actions: dict[str, ActionExplanation]
    best: list[str] = Field(description="The two likeliest actions.")
    features: list[FeatureWeight] = Field(description="Those that weigh most between the two.")


class DecisionEvent(_EventModel):
    """The action chosen for a context."""

    id: str
    action: str
    propensity: float = Field(gt=0, le=1, description="The probability with which the action was drawn.")
    probabilities: dict[str, float] = Field(
        description="Of none and every action, or with open actions every candidate, after every mask."
    )
    policy: int = Field(description="How many policies had been learned when this was decided.")
    reason: Reason
    time: float = Field(description="When it was decided, in epoch seconds.")
    group: Literal["satchel", "baseline"] | None = Field(None, description="Left out where there is no rollout.")
    suggested: str | None = Field(None, description="In the baseline group: what Satchel would have chosen.")
    explanation: dict[str, ActionExplanation] | None = Field(None, description="By action, under explain = true.")


class SummedOutcome(_EventModel):
    """A round's outcomes added up, with the campaign's defaults for what never came."""

    reward: float | None = Field(description='null where none came, under default_reward = "unknown".')
    cost: dict[str, float] = Field(description="What the ledger had charged when the round closed.")
    values: dict[str, float] = Field({}, description="Left out where none was reported.")
    closed_by: Literal["final", "window", "decision", "cancelled", "amendment"] = Field(
        description="In an amendment, the amounts are changes to those of the round's earlier events."
    )


class EpisodeOutcome(_EventModel):
    """The outcomes of all an episode's rounds, added up."""

    rounds: int
    reward: float | None = Field(description="null where neither the episode nor any of its rounds was rated.")
    cost: dict[str, float]
    values: dict[str, float]


class RoundEpisode(_EventModel):
    """The episode that a round belongs to."""

    key: str
    first: str = Field(description="The id of its first round, which is the only fresh draw.")
    whole: EpisodeOutcome | None = Field(None, description="On the first round, which closes last.")


class RoundAmendment(_EventModel):
    """A late cost or a revision."""

    time: float = Field(description="When it was booked, in epoch seconds.")
    rates: bool = Field(description="Whether it has a reward, so that a round without one is now rated.")
    choice_round: int | None = Field(description="The round whose choice it is learned with, if any.")


class RoundTerms(_EventModel):
    """The costs that the chosen action had in this round, by resource."""

    cost: dict[str, float] = {}
    max_cost: dict[str, float] = {}


class RoundPlacement(_EventModel):
    """What it takes to work the lift out again."""

    share: float = Field(description="The share in force at the decision.")
    bucket: int = Field(description="The hash bucket of the round's subject.")
    trial: int = Field(description="The lift is that of the rounds with the highest number.")


class Lift(_EventModel):
    """One quantity's mean per round in each group. A figure is null until it can be trusted."""

    satchel: float | None = None
    baseline: float | None = None
    difference: float | None = None
    low: float | None = Field(None, description="With high: a 95% interval that holds however often one looks.")
    high: float | None = None


class Standing(_EventModel):
    """The whole campaign's figures, as its metrics showed them."""

    time: float
    rounds: int
    budgets: dict[str, float]
    prices: dict[str, float]
    regret: float
    regret_low: float | None
    regret_high: float | None
    share: float = 1.0
    lift: dict[str, Lift] = Field({}, description="In a rollout: for the reward, each resource and each value.")


class HistoryEvent(_EventModel):
    """One closed round, or an amendment to one."""

    version: Literal[1] = 1
    id: str
    shard: int
    round: int = Field(description="Counts the shard's decisions, from 0.")
    turn: int = Field(description="Counts the shard's decisions for this action, less episodes' later turns.")
    context: Context
    decision: DecisionEvent
    outcome: SummedOutcome
    terms: RoundTerms | None = Field(None, description="Left out where the round took none.")
    accounts: dict[str, str] = Field({}, description="By each limit that has keys: the key that the round drew on.")
    context_dropped: bool = Field(False, description="max_open_bytes left room for only the context's id.")
    rollout: RoundPlacement | None = Field(None, description="Left out where the lift does not count the round.")
    subject: str | None = Field(None, description="Left out where the round has none.")
    episode: RoundEpisode | None = Field(None, description="Left out where the round has none.")
    amendment: RoundAmendment | None = Field(None, description="Left out of the event that closes the round.")
    standing: Standing | None = Field(None, description="On one event now and then, for reports.")


class DeadLetter(_EventModel):
    """A record that was set aside."""

    topic: str
    partition: int
    offset: int
    source: str | None = Field(None, description="The name of the campaign's source that took the record.")
    cause: str
    value: str | None = Field(None, description="The refused bytes, where they are UTF-8 text.")
    value_base64: str | None = Field(None, description="The refused bytes, where they are not.")
    truncated: bool = Field(False, description="The value was too large to carry whole.")
    time: float = Field(description="When it was set aside, in epoch seconds.")
