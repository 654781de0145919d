"""Drawing an action from its probabilities."""

import numpy as np

from satchel.core.deciding.sampling import Drawn, draw, draw_one


def test_a_round_draws_the_same_alone_as_in_a_batch_and_never_a_masked_action() -> None:
    random = np.random.default_rng(0)
    probabilities = random.integers(3, size=(6, 400)).astype(float)
    probabilities[2, ~probabilities.any(axis=0)] = 1
    probabilities /= probabilities.sum(axis=0)
    # Round numbers land exactly on the edge between two actions.
    uniforms = np.r_[random.choice([0, 0.25, 0.5, 1 - 2.0**-53], 200), random.random(200)]

    together, alone = draw(probabilities, uniforms.tolist()), Drawn([], [], [], [])
    for own, uniform in zip(probabilities.T.tolist(), uniforms.tolist(), strict=True):
        draw_one(own, uniform, alone)

    assert alone == together
    assert probabilities[together.rows, np.arange(400)].all()
