"""Boosted trees that correct a smooth model's logits, where held-out rounds show that they help."""

import warnings
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.links import loss

MIN_ROUNDS = 200
MAX_COLUMNS = 120
MAX_TREES = 120
PATIENCE = 8
HELD_OUT_SHARE = 0.3
# They are slow to serve, so they must cut the held-out loss by this share, and beyond doubt.
MIN_GAIN = 0.01
MIN_STANDARD_ERRORS = 1.5
_SETTINGS = {
    "objective": "cross_entropy",
    "learning_rate": 0.15,
    "num_leaves": 16,
    "min_data_in_leaf": 10,
    "lambda_l2": 3.0,
    "min_data_per_group": 10,
    "max_bin": 127,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}


@cache
def _lightgbm() -> Any:
    import lightgbm  # only where trees are tried or served: it is slow to load

    return lightgbm


@cache
def available() -> bool:
    try:
        _lightgbm()
    except OSError as error:
        warnings.warn(f"learning without trees: LightGBM needs OpenMP (libgomp1 or libomp): {error}", stacklevel=1)
        return False
    return True


@lru_cache(maxsize=64)
def _booster(text: str) -> Any:
    return _lightgbm().Booster(model_str=text)


def _table(action: Ints, columns: Floats) -> Floats:
    """One model serves every action, which is a column both as a category and in the campaign's order.

    The smooth model's logit must not be a column: left out, a success lowers its own, and trees would read that.
    """
    return np.column_stack([action.astype(np.float32), action.astype(np.float32), columns.T])


class Trees(msgspec.Struct):
    text: str  # LightGBM's model format
    columns: Ints

    def corrections(self, offered: Sequence[Floats]) -> Floats:
        """Actions by rounds."""
        rounds = offered[0].shape[1]
        if not available():
            return np.zeros((len(offered), rounds), np.float32)
        booster = _booster(self.text)
        tables = (_table(np.full(rounds, a), own[self.columns]) for a, own in enumerate(offered))
        return np.array([booster.predict(table, raw_score=True, num_threads=1) for table in tables], np.float32)


def fit_trees(
    action: Ints,
    columns: Floats,
    relevance: Floats,
    logits: Floats,
    targets: Floats,
    precision: Floats,
    random: np.random.Generator,
) -> Trees | None:
    """`logits` must be out of sample, as they will be when serving. None where trees do not help."""
    if len(targets) < MIN_ROUNDS or not len(columns) or not available():
        return None
    lightgbm, chosen = _lightgbm(), np.sort(np.argsort(-relevance, kind="stable")[:MAX_COLUMNS])
    table, held_out = _table(action, columns[chosen]), random.random(len(targets)) < HELD_OUT_SHARE

    def dataset(rounds: Any, reference: Any = None) -> Any:
        known = {"weight": precision[rounds], "init_score": logits[rounds]}
        return lightgbm.Dataset(
            table[rounds], targets[rounds], reference, **known, categorical_feature=[0], params=_SETTINGS
        )

    seen = dataset(~held_out)
    stop = lightgbm.early_stopping(PATIENCE, verbose=False)
    trial = lightgbm.train(_SETTINGS, seen, MAX_TREES, [dataset(held_out, seen)], callbacks=[stop])
    corrected = logits[held_out] + trial.predict(table[held_out], raw_score=True, num_threads=1)
    before, after = (loss(guess, targets[held_out]) * precision[held_out] for guess in (logits[held_out], corrected))
    gains = before - after
    if gains.mean() <= max(MIN_GAIN * before.mean(), MIN_STANDARD_ERRORS * gains.std() / len(gains) ** 0.5):
        return None
    return Trees(
        lightgbm.train(_SETTINGS, dataset(slice(None)), max(trial.best_iteration, 1)).model_to_string(), chosen
    )
