"""A source: a topic of other programs' records, and where an event's fields are in them."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from satchel.contract.campaign.fields import Amount, Name, Number, TomlTable, TopicName, lower
from satchel.contract.errors import SINGLE, TABLE
from satchel.contract.paths import checked_path, mistaken_constant

MAX_SOURCES = 32
SIDES = ("reward", "cost")  # as the value of `final`, these are constants and not paths
ADDRESSES = ("id", "subject", "episode")
FINDINGS = ("reward", "cost", "values", "final", "cancelled")
EVENT_FIELDS = {
    "contexts": ("id", "features", "actions", "action_features", "time"),
    "outcomes": (
        *ADDRESSES,
        "time",
        "reward",
        "cost",
        "values",
        "outcome_id",
        "final",
        "cancelled",
        "partial",
        "replaces",
    ),
}

Role = Literal["contexts", "outcomes"]
RecordPath = Annotated[str, AfterValidator(checked_path)]
_Path = Annotated[RecordPath, Tag(SINGLE)]
_IS_PATH = Discriminator(lambda value: SINGLE if isinstance(value, str) else TABLE)
PathOrNumber = Annotated[_Path | Annotated[Number, Tag(TABLE)], _IS_PATH]
PathOrAmount = Annotated[_Path | Annotated[Amount, Tag(TABLE)], _IS_PATH]
PathOrFlag = Annotated[_Path | Annotated[bool, Tag(TABLE)], _IS_PATH]
PathOrPaths = Annotated[_Path | Annotated[dict[Name, RecordPath], Tag(TABLE)], _IS_PATH]


class Source(TomlTable):
    """A topic that Satchel only reads. Text is a JMESPath path into each record; a number or a boolean is itself."""

    topic: TopicName
    into: Annotated[Role, BeforeValidator(lower)] = Field(description="What its records become.")
    where: RecordPath | None = Field(None, description="Records for which this is false or empty are skipped.")
    start: Annotated[Literal["newest", "oldest"], BeforeValidator(lower)] = Field(
        "newest", description="Where the campaign begins to read the topic."
    )
    orphans: Annotated[Literal["keep", "drop"], BeforeValidator(lower)] = Field(
        "keep", description="Whether an outcome that finds no decision becomes a dead letter, or is only counted."
    )
    id: RecordPath | None = Field(None, description="Required, unless outcomes go by subject or episode.")
    subject: RecordPath | None = None
    episode: RecordPath | None = None
    features: PathOrPaths | None = Field(None, description="A path to an object, or a path for each feature.")
    actions: RecordPath | None = None
    action_features: RecordPath | None = None
    time: RecordPath | None = None
    reward: PathOrNumber | None = None
    cost: dict[Name, PathOrAmount] | None = Field(None, description="By resource.")
    values: dict[Name, PathOrNumber] | None = Field(None, description="By the names under the campaign's [values].")
    outcome_id: RecordPath | None = None
    final: PathOrFlag | None = Field(None, description="true, reward, cost, or a path to one of them.")
    cancelled: PathOrFlag | None = None
    partial: PathOrFlag | None = None
    replaces: PathOrFlag | None = None

    @model_validator(mode="after")
    def _fits_its_role(self) -> Self:
        for role, names in EVENT_FIELDS.items():
            for name in names:
                if getattr(self, name) is not None and name not in EVENT_FIELDS[self.into]:
                    raise ValueError(f"{name} is a field of {role}; a second source may read the topic into those")
        if self.event_fields.keys().isdisjoint(ADDRESSES):
            raise ValueError("id: is missing" + ("; give id, subject or episode" if self.into == "outcomes" else ""))
        if self.into == "outcomes" and self.time and not (self.subject or self.episode):
            raise ValueError("time is for contexts, and for outcomes that go by subject or episode; remove it")
        if self.into == "contexts" and self.orphans == "drop":
            raise ValueError("orphans is for outcomes; remove it")
        if self.into == "outcomes" and self.event_fields.keys().isdisjoint(FINDINGS):
            raise ValueError("its outcomes would say nothing; add reward, cost, values, final or cancelled")
        return self

    @property
    def event_fields(self) -> dict[str, object]:
        """The event's fields that are given. Each is a path, a constant, or a table of them."""
        return {name: value for name in EVENT_FIELDS[self.into] if (value := getattr(self, name)) is not None}

    @property
    def paths(self) -> dict[str, str]:
        """By key, such as "id" or "cost.usd"."""
        flat: dict[str, object] = {"where": self.where}
        for name, value in self.event_fields.items():
            flat |= {f"{name}.{key}": each for key, each in value.items()} if isinstance(value, dict) else {name: value}
        if self.final in SIDES:
            del flat["final"]
        return {key: path for key, path in flat.items() if isinstance(path, str)}


def source_cautions(sources: Mapping[str, Source]) -> Iterator[str]:
    outcome_topics = {source.topic for source in sources.values() if source.into == "outcomes"}
    for name, source in sources.items():
        for key, path in source.paths.items():
            if field := mistaken_constant(path):
                meant = f"`{field}`" if field in ("true", "false") else f"'{field}'"
                yield f"sources.{name}.{key}: compares with the field {field}; for the value, write {meant}"
        if source.final is True and len(outcome_topics) > 1 and (source.reward is None or not source.cost):
            yield (
                f"sources.{name}.final: true closes both sides, so what another topic brings a moment later is late; "
                'write "reward" or "cost"'
            )
