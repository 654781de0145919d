"""The forms for one round, in plain floats, agree with the arrays."""

import numpy as np
import pytest

from satchel.learning.features.encoder import fit_encoder
from satchel.learning.policies.barrier import solver

ODD_VALUES = [None, True, 7, -1e300, float("nan"), float("inf"), "", "3", "nl", [], [1, None], ["nl"], [1, 2, 3], {}]


def features(random):
    row = {
        "age": random.normal(40, 9),
        "spend": random.lognormal(0, 2),
        "country": str(random.choice(["nl", "pt", "ke"])),
        "taste": random.normal(size=2).tolist(),
        "device": {"inches": random.uniform(4, 12), "is_new": bool(random.integers(2))},
    }
    return row | ({"visits": int(random.integers(9))} if random.random() < 0.7 else {})


def test_a_row_is_encoded_the_same_alone_as_in_a_batch():
    random = np.random.default_rng(0)
    encoder = fit_encoder([features(random) for _ in range(300)])
    usual = [features(random) for _ in range(50)]
    odd = [features(random) | {name: value} for name in [*usual[0], "visits", "new"] for value in ODD_VALUES]

    alone = np.hstack([encoder.encode([row]) for row in usual + odd])

    assert all([len(encoder.logged), len(encoder.flagged), encoder.categories])
    assert all(encoder.one_row.encode(row) for row in usual)
    np.testing.assert_allclose(alone, encoder.encode(usual + odd), atol=1e-6)


@pytest.mark.parametrize("must_act", [False, True])
def test_a_round_gets_the_same_probabilities_alone_as_in_a_batch(must_act):
    random = np.random.default_rng(1)
    for sharpness in (0.1, 30, 1e5):
        scores, charges = random.normal(size=(2, 6, 200)).round(1) * 10.0 ** random.integers(-4, 2, 200)
        allowed = (random.random((6, 200)) < 0.6) | (np.arange(6)[:, None] == random.integers(6, size=200))
        together = (solver.acting_distribution if must_act else solver.distribution)(
            scores - charges, allowed, sharpness
        )
        rounds = zip(scores.T.tolist(), map(bytes, allowed.T.tolist()), charges.T.tolist(), strict=True)

        alone = np.array([solver.one_round(*each, sharpness, must_act) for each in rounds]).T

        np.testing.assert_allclose(alone, together, atol=1e-6)
        assert not alone[:-1][~allowed].any()
