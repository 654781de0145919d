"""Says how each candidate stood in a round, and which features set the best two apart."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.core.deciding.admission import too_finely_split
from satchel.core.deciding.sampling import unpacked
from satchel.core.deciding.table import Draws, Table
from satchel.core.events.parsed import ParsedContext
from satchel.learning.arrays import Floats
from satchel.learning.problem.context import Candidate, ContextView

MAX_TRIED = 200  # features and words, each of which takes one more forecast
MAX_TRIED_BYTES = 2 << 20  # of the contexts for those forecasts
MAX_NAMED = 8
DIGITS = 6

Fields = dict[str, Any]
_Variant = tuple[str, str | None, Fields]  # a feature, one of its words, and the features without that


def explanation(campaign: Campaign, table: Table, draws: Draws, column: int) -> dict[str, Fields]:
    """By action: the fields of `ActionExplanation`, for one of the stretch's rounds."""
    appraisal, place = table.appraisal, draws.start + column
    names = table.offers.names[place][:-1] if table.offers.names else list(campaign.actions)
    rewards = None if appraisal.rewards is None else appraisal.rewards[:, place].tolist()
    costs = {resource: appraisal.costs(resource)[:, place].tolist() for resource in appraisal.resources}
    charges = (appraisal.charges[:, place] + (draws.charges or 0)).tolist()
    drawn = draws.given if draws.is_kept and draws.is_kept[column] else draws.policy
    *chances, of_none = unpacked(drawn.probabilities[column])
    explained = {
        name: {
            "reward": rewards and _rounded(rewards[row]),
            "cost": {resource: _rounded(own[row]) for resource, own in costs.items() if own[row]},
            "charge": _rounded(charges[row]),
            "probability": chances[row],
            "masked_by": _masked_by(campaign, table, draws, row, column),
        }
        for row, name in enumerate(names)
    }
    rule = "must_act" if campaign.must_act and not of_none else None
    return explained | {
        NO_ACTION: {"reward": 0.0, "cost": {}, "charge": 0.0, "probability": of_none, "masked_by": rule}
    }


def _rounded(forecast: float) -> float:
    return float(f"{forecast:.{DIGITS}g}")


def _masked_by(campaign: Campaign, table: Table, draws: Draws, row: int, column: int) -> str | None:
    place = draws.start + column
    if draws.allowed[column][row]:
        return "episode" if draws.is_kept and draws.is_kept[column] and draws.given.rows[column] != row else None
    if not table.offers.masks[place][row]:
        return "retired" if list(campaign.actions.values())[row].retired else "actions"
    if not table.choices[place][row]:
        return table.reasons[place]
    admission = draws.admissions[column] if draws.admissions else None
    if admission and row in admission.crowded:
        return "max_accounts"
    if not (admission and (refusals := [each for each in admission.refusals if each[0] == row])):
        return None  # in the baseline group, where the policy's choice is only a suggestion
    cap, account = refusals[0][1].cap, refusals[0][2]
    name = f"limits.{cap.limit}" if cap.limit else f"budgets.{cap.resource}"
    if cap.per:
        is_split = admission and cap.limit in too_finely_split(admission)
        return f"{name}[{account.key}]" + (" (this partition's part)" if is_split else "")
    return f"{name} (the part of the group {cap.group})" if cap.group else name


def comparison(
    context: ParsedContext,
    actions: Mapping[str, Fields],
    scores: Callable[[list[ContextView], list[str]], Floats | None],
) -> Fields:
    """The two likeliest actions, and what each feature or word adds to the first one's lead.

    That is how much smaller the lead is without it, so it works for any kind of model. `scores` gives an array of the
    shape (those actions, the contexts).
    """
    open_to = [name for name, own in actions.items() if own["masked_by"] is None]
    best = sorted(open_to, key=lambda name: -actions[name]["probability"])[:2]
    tried = list(islice(_variants(context.features or {}), min(MAX_TRIED, MAX_TRIED_BYTES // len(context.body))))
    kept: list[Candidate] | None = context.candidates and [each for each in context.candidates if each.id in best]
    views = [ContextView(own, kept, context.action_features) for own in (context.features, *(v[2] for v in tried))]
    if len(best) < 2 or (table := scores(views, best)) is None:
        return {"best": best, "features": []}
    lead = table[0] - table[1]
    by_feature: dict[str, dict[str | None, float]] = {}
    for (feature, word, _), weight in zip(tried, (lead[0] - lead[1:]).tolist(), strict=True):
        by_feature.setdefault(feature, {})[word] = _rounded(weight)
    named = [
        {"feature": feature, "word": word, "weight": weight}
        for feature, by_word in by_feature.items()
        for word, weight in _as_read(by_word).items()
        if weight
    ]
    return {"best": best, "features": sorted(named, key=_size, reverse=True)[:MAX_NAMED]}


def _size(named: Fields) -> float:
    return abs(float(named["weight"]))


def _as_read(by_word: dict[str | None, float]) -> dict[str | None, float]:
    """Where any word changes the forecast alike, the text is read as a category, and so weighs as a whole."""
    weights = set(by_word.values())
    return {None: weights.pop()} if len(by_word) > 2 and len(weights) == 1 else by_word


def _variants(features: Fields) -> Iterator[_Variant]:
    """Whole features come first, so that a long text cannot crowd them out."""
    leaves = list(islice(_leaves(features, ()), MAX_TRIED))
    for path, value in leaves:
        if len(_words(value)) < 2:
            yield ".".join(path), None, _replaced(features, path, None)
    for path, value in leaves:
        for word in dict.fromkeys(words := _words(value)) if len(_words(value)) > 1 else ():
            rest = [each for each in words if each != word]
            yield ".".join(path), word, _replaced(features, path, " ".join(rest) if isinstance(value, str) else rest)


def _leaves(features: Fields, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], object]]:
    for name, value in features.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*path, name))
        elif value is not None:
            yield (*path, name), value


def _words(value: object) -> list[str]:
    if isinstance(value, list):
        return value if all(isinstance(each, str) for each in value) else []
    return value.split() if isinstance(value, str) else []


def _replaced(features: Fields, path: tuple[str, ...], value: object) -> Fields:
    return features | {path[0]: _replaced(features[path[0]], path[1:], value) if path[1:] else value}
