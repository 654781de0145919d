"""The forms for one round, in plain floats, agree with the arrays."""

import numpy as np
import pytest

from satchel import Agent, Campaign
from satchel.learning.features.encoder import fit_encoder
from satchel.learning.features.tokens import Tokens
from satchel.learning.features.vocabulary import Reading
from satchel.learning.models.basis import fit_basis
from satchel.learning.models.head import Head
from satchel.learning.models.trees import Trees, regress, table
from satchel.learning.policies.barrier import solver
from satchel.learning.policies.barrier.one_round import FlatHead, RoundAppraisal
from satchel.learning.policy import Duals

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
    assert all(encoder.one_row.encode(row, []) for row in usual)
    np.testing.assert_allclose(alone, encoder.encode(usual + odd), atol=1e-6)


def test_a_row_has_the_same_tokens_alone_as_in_a_batch():
    random = np.random.default_rng(4)
    texts = [" ".join(f"w{word}" for word in random.integers(40, size=9)) for _ in range(300)]
    rows = [features(random) | {"user": f"ü{random.integers(90)}x", "query": text} for text in texts]
    encoder = fit_encoder(rows, Reading.HASHED)
    columns, parts = encoder.encode_with_tokens(rows, with_columns=True)
    together = Tokens.joined(parts)

    for place, row in enumerate(rows[:20]):
        own, parts = encoder.encode_with_tokens([row], with_columns=True)

        assert encoder.one_row.encode(row, [])
        np.testing.assert_allclose(own[:, 0], columns[:, place], atol=1e-6)
        for alone, wanted in zip(Tokens.joined(parts)[1:], together.select(together.owners == place)[1:], strict=True):
            np.testing.assert_allclose(alone, wanted, rtol=0, atol=1e-6)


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


@pytest.mark.parametrize(("landmarks", "is_softmax", "has_trees"), [(0, True, False), (20, False, True)])
def test_a_flat_head_gives_the_logits_of_the_arrays(landmarks, is_softmax, has_trees):
    random = np.random.default_rng(3)
    columns = random.normal(size=(4, 200)).astype(np.float32)
    basis = fit_basis(columns, np.ones(4), 3, landmarks, random)
    weights = random.normal(size=(3, 5, basis.first_rbf + landmarks)).astype(np.float32)
    head = Head(np.arange(3), 0.0, np.ones(3), basis, is_softmax, weights)
    if has_trees:
        text = regress(table(action := np.arange(200) % 3, columns[1:3]), action * columns[2], np.ones(200), 5)
        head.trees = Trees(text, np.array([1, 2]), 0.3, 0.1)
    columns[:, 0] = 12  # far from every landmark

    alone = np.array([FlatHead(head).logits(np.append(own, np.float32(1))) for own in columns.T[:40]])

    np.testing.assert_allclose(alone.transpose(1, 2, 0), head.logits(columns[None, :, :40]), rtol=1e-3, atol=1e-5)


NAMES = ["a", "b", "c"]
CAMPAIGN = {
    "name": "one",
    "horizon": 5000,
    "max_reward": 4,
    "budgets": {"usd": 900, "gpu": 700},
    "actions": {"a": {"max_cost": {"usd": 2}}, "b": {"cost": {"usd": 0.2}, "max_cost": {"gpu": 2}}, "c": {}},
}


def offer(random, name):
    return {"id": name, "max_cost": {"usd": random.uniform(1, 2)}, "features": {"size": random.normal()}}


def clicked(random, own, action):
    return float(random.random() < 0.1 + 0.6 * ((own["age"] > 40) == (action == "a")))


def billed(random, own, action, bound):
    return {"reward": clicked(random, own, action), "cost": {"usd": random.uniform(0, 0.5), "gpu": random.random()}}


def paid_by_the_click(random, own, action, bound):
    return {"reward": (paid := bound * clicked(random, own, action)), "cost": {"usd": paid}}


def sold(random, own, action, bound):
    sale = clicked(random, own, action)
    return {"reward": min(sale * random.lognormal(-0.5, 0.8), 4), "cost": {"usd": sale * random.random()}}


def timed(random, own, action, bound):
    return billed(random, own, action, bound) | {"values": {"slow": clicked(random, own, "a"), "fee": 0.5}}


# What each adds to the campaign, what it adds to a context, and its outcomes.
KINDS = {
    "bills": ({}, lambda _: {}, billed),
    "sales": ({}, lambda _: {}, sold),
    "values": ({"values": {"slow": [0, 1], "fee": [0, 1]}}, lambda _: {}, timed),
    "episodes": ({"episode": "spend"}, lambda _: {}, billed),
    "own prices and features": ({}, lambda random: {"actions": [offer(random, "a"), "b"]}, billed),
    "open": (
        {"actions": {}, "open_actions": True},
        lambda random: {"actions": [offer(random, name) for name in NAMES[: random.integers(1, 4)]]},
        paid_by_the_click,
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_the_plan_for_one_round_gives_the_scores_and_costs_of_the_arrays(kind):
    (settings, more, outcome), random = KINDS[kind], np.random.default_rng(2)
    agent = Agent(Campaign.model_validate(CAMPAIGN | settings), seed=1)
    for batch in range(3):
        contexts = [{"id": f"{batch}-{n}", "features": features(random)} | more(random) for n in range(400)]
        outcomes = []
        for context, decision in zip(contexts, agent.decide(contexts, now=batch * 1e6), strict=True):
            if decision.action != "none":
                own = [each for each in context.get("actions", ()) if each != "b" and each["id"] == decision.action]
                fields = outcome(random, context["features"], decision.action, own[0]["max_cost"]["usd"] if own else 2)
                outcomes.append({"id": decision.id, "final": True} | fields)
        agent.observe(outcomes, now=batch * 1e6)
    policy, problem = agent._shard.policy, agent._shard.problem

    for context in agent._parser.contexts(contexts[:30]):
        prices, hold_prices = random.random((2, len(problem.resources))).tolist()
        duals = Duals(prices, hold_prices, random.normal(size=len(problem.goal.names)).tolist())
        alone = policy.appraise(problem, problem.actions.offers([context]), duals)

        assert isinstance(alone, RoundAppraisal)
        np.testing.assert_allclose(alone.scores_in(0), alone.scores[:, 0], atol=2e-5)
        for resource in range(len(problem.resources)):
            np.testing.assert_allclose(alone.costs_in(resource, 0), alone.costs(resource)[:, 0], atol=2e-5)
