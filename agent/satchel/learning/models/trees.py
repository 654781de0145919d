"""Boosted trees that correct a smooth model's logits, where held-out rounds show that they help."""

import warnings
from functools import cache, lru_cache
from typing import Any

import msgspec
import numpy as np
from scipy.special import logit

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.links import least_loss, loss

MIN_ROUNDS = 1000  # with fewer, the held-out rounds cannot show a gain
MAX_COLUMNS = 120  # bounds the work; the most relevant are taken
MAX_TREES = 120  # bounds the time of a decision
PATIENCE = 8  # boosting stops after this many trees that do not help
HELD_OUT_SHARE = 0.3  # enough to tell a small gain from chance
# The shares of the smooth model's logit that trees may build on. Near a sharp edge, most of a smooth fit is ripples
# that trees would have to undo.
KEPT_SHARES = (1.0, 0.3)
# Trees are slow to serve, so they must cut the held-out loss by this share,
MIN_GAIN = 0.01
MIN_STANDARD_ERRORS = 1.5  # and by more than chance would
# Small, well-regularised trees, on one thread so that a seed gives one result.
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
    import lightgbm  # it is slow to load, so it is imported only when trees are fitted or served

    return lightgbm


@cache
def available() -> bool:
    try:
        _lightgbm()
    except OSError as error:
        warnings.warn(f"learning without trees: LightGBM needs OpenMP (libgomp1 or libomp): {error}", stacklevel=1)
        return False
    return True


@lru_cache(maxsize=256)
def _booster(text: str) -> Any:
    return _lightgbm().Booster(model_str=text)


def table(action: Ints, columns: Floats) -> Floats:
    """Shape (rounds, 2 + columns): the trees' input.

    One model serves all actions, so the action comes first, once as a category and once as a number. The smooth
    model's logit must not be a column: a success lowers its round's leave-one-out logit, which leaks the target.
    """
    return np.column_stack([action.astype(np.float32), action.astype(np.float32), columns.T])


def predict(text: str, cells: Floats) -> Floats:
    return np.asarray(_booster(text).predict(cells, raw_score=True, num_threads=1))


def regress(cells: Floats, targets: Floats, weights: Floats, count: int) -> str:
    """Plain least-squares trees on a `table`, in LightGBM's model format."""
    settings = _SETTINGS | {"objective": "l2", "learning_rate": 0.3, "min_data_in_leaf": min(20, len(cells) // 50 + 1)}
    rounds = _lightgbm().Dataset(cells, targets, weight=weights, categorical_feature=[0], params=settings)
    return str(_lightgbm().train(settings, rounds, count).model_to_string())


class Trees(msgspec.Struct):
    text: str  # LightGBM's model format
    columns: Ints  # the indices of the input columns that the trees use
    kept: float  # the share of the smooth model's logit that they build on
    offset: float

    def corrected(self, action: Ints, columns: Floats, logits: Floats) -> Floats:
        """Shape (rounds,): the logits with the trees' correction. `columns` has only those that they use."""
        if not available():
            return logits
        added = predict(self.text, table(action, columns))
        return np.asarray(self.kept * logits + self.offset + added, np.float32)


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
    lightgbm = _lightgbm()
    chosen = np.sort(np.argsort(-relevance, kind="stable")[:MAX_COLUMNS])
    cells = table(action, columns[chosen])
    held_out = random.random(len(targets)) < HELD_OUT_SHARE
    mean_logit = float(logit(np.clip(targets.mean(), 1e-6, 1 - 1e-6)))

    def dataset(rounds: Any, kept: float, reference: Any = None) -> Any:
        known = {"weight": precision[rounds], "init_score": kept * logits[rounds] + (1 - kept) * mean_logit}
        return lightgbm.Dataset(
            cells[rounds], targets[rounds], reference, **known, categorical_feature=[0], params=_SETTINGS
        )

    def validate(kept: float) -> tuple[Floats, float, int]:
        """The held-out loss of each round, `kept` itself, and the best number of trees."""
        training = dataset(~held_out, kept)
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        booster = lightgbm.train(_SETTINGS, training, MAX_TREES, [dataset(held_out, kept, training)], callbacks=[stop])
        added = booster.predict(cells[held_out], raw_score=True, num_threads=1)
        after = loss(kept * logits[held_out] + (1 - kept) * mean_logit + added, targets[held_out]) * precision[held_out]
        return after, kept, max(booster.best_iteration, 1)

    before = loss(logits[held_out], targets[held_out]) * precision[held_out]
    after, kept, count = min(map(validate, KEPT_SHARES), key=lambda result: result[0].sum())
    gains = before - after
    if gains.mean() <= max(
        MIN_GAIN * (before - least_loss(targets[held_out]) * precision[held_out]).mean(),
        MIN_STANDARD_ERRORS * gains.std() / len(gains) ** 0.5,
    ):
        return None
    booster = lightgbm.train(_SETTINGS, dataset(slice(None), kept), count)
    return Trees(booster.model_to_string(), chosen, kept, (1 - kept) * mean_logit)
