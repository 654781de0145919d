"""What each documented spelling of an event costs, over the plain spelling of the same content."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from benchmarks.serving.shop import BATCH, DECLARED, Event, Shop
from satchel import Context, Outcome

TURNS, SINGLES, MAX_RATIO = 7, 30, 1.5
TIME, VECTOR = 1_772_357_400, [0.5, -1.25, 2.0, 0.125] * 2
Spelling = Callable[[Event], Any]


def _with(**fields: object) -> Spelling:
    return lambda event: event | fields


def _featuring(**features: object) -> Spelling:
    return lambda context: context | {"features": context["features"] | features}


def _changing(field: str, change: Callable[[Any], object]) -> Spelling:
    return lambda event: event | {field: change(event[field])}


def _each(kind: Callable[[float], object]) -> Callable[[Event], Event]:
    return lambda values: {name: kind(own) if type(own) is float else own for name, own in values.items()}


_SECONDS = _with(time=TIME)
# Each has its spelling, and then the plain one.
CONTEXTS: dict[str, tuple[Spelling, Spelling]] = {
    "an integer id": (_changing("id", int), dict),
    "a time in ISO 8601": (_with(time=datetime.fromtimestamp(TIME, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")), _SECONDS),
    "a time in milliseconds": (_with(time=1000 * TIME), _SECONDS),
    "an unknown field `body`": (_with(body="text"), dict),
    "a feature that is null": (_featuring(x1=None), dict),
    "a feature that is NaN": (_featuring(x1=float("nan")), dict),
    "NumPy's numbers": (_changing("features", _each(np.float64)), dict),
    "a NumPy array": (_featuring(vector=np.array(VECTOR)), _featuring(vector=VECTOR)),
    "`action_features`": (
        _with(action_features={name: {"queue": 2} for name in DECLARED}),
        _with(actions=[{"id": name, "features": {"queue": 2}} for name in DECLARED]),
    ),
    "the model `Context`": (Context.model_validate, dict),
}
OUTCOMES: dict[str, tuple[Spelling, Spelling]] = {
    "an integer id": (_changing("id", int), dict),
    "a reward of true or false": (_changing("reward", bool), dict),
    "numbers in quotes": (lambda event: _changing("reward", str)(_changing("cost", _each(str))(event)), dict),
    "NumPy's numbers": (lambda event: _each(np.float64)(_changing("cost", _each(np.float64))(event)), dict),
    "an unknown field `source`": (_with(source="shop"), dict),
    "a `time` in ISO 8601": (_with(time="2026-03-01T09:30:00Z"), dict),
    "the model `Outcome`": (Outcome.model_validate, dict),
}


def _seconds(shop: Shop, field: str, spelling: Spelling) -> tuple[float, float]:
    """Of a batch of rounds, and of a single one."""
    own = {field: spelling}
    return sum(shop.play(BATCH, **own)), float(np.median([sum(shop.play(1, **own)) for _ in range(SINGLES)]))


def main() -> None:
    print(f"A round's time over that with the plain spelling: batches of {BATCH}, then single rounds")
    shop, worst = Shop("mixed"), 0.0
    for field, spellings in (("context", CONTEXTS), ("outcome", OUTCOMES)):
        for name, pair in spellings.items():
            turns = [np.divide(*[_seconds(shop, field, spelling) for spelling in pair]) for _ in range(TURNS)]
            batches, singles = np.median(turns, axis=0)
            print(f"{f'{field} with {name}':44} {batches:.2f}  {singles:.2f}", flush=True)
            worst = max(worst, batches, singles)
    if worst > MAX_RATIO:
        raise SystemExit(f"a spelling takes {worst:.2f} times as long, and the most is {MAX_RATIO}")
