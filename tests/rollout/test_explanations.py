"""Explanations of a decision to come, and of one that was made."""

import random

import pytest

from satchel import Agent
from satchel.cli.common.story import story
from satchel.contract.events import DecisionEvent, Explanation, SummedOutcome
from support.campaigns import campaign

ACTIONS = {"small": {"cost": {"usd": 0.1}}, "large": {"max_cost": {"usd": 1}}}
LIMITS = {"tenants": {"resource": "usd", "per": "tenant", "amount": 10_000, "amounts": {"poor": 0.5}}}


def request(number, topic=None, tenant="rich"):
    topic = topic or ("legal", "chat")[number % 2]
    return {"id": number, "features": {"topic": topic, "noise": number % 7, "tenant": tenant}}


def serve(agent, first):
    decisions = agent.decide([request(n) for n in range(first, first + 100)], 0)
    agent.observe(
        [
            {"id": d.id, "reward": (d.action == "large") == (int(d.id) % 2 == 0), "final": True}
            | ({"cost": {"usd": 0.5}} if d.action == "large" else {})
            for d in decisions
        ],
        0,
    )
    return decisions


def trained():
    agent = Agent(campaign(actions=ACTIONS, limits=LIMITS, must_act=True, explain=True, budgets={"usd": 200}), seed=1)
    for first in range(0, 500, 100):
        serve(agent, first)
    return agent


@pytest.fixture(scope="module")
def agent():
    return trained()


def test_it_has_the_forecasts_and_names_the_feature_that_decides(agent):
    explained = Explanation.model_validate(agent.explain(request(1000, "legal")))
    small, large = explained.actions["small"], explained.actions["large"]
    assert (large.reward, small.reward) == pytest.approx((1, 0), abs=0.15)
    assert (large.cost["usd"], small.cost["usd"]) == pytest.approx((0.5, 0.1), abs=0.05)
    assert large.charge > small.charge > 0
    assert sum(each.probability for each in explained.actions.values()) == pytest.approx(1)
    assert explained.features[0].feature == "topic"


@pytest.mark.parametrize(
    ("context", "masked_by"),
    [
        (request(1001, tenant="poor"), "limits.tenants[poor]"),
        (request(1001) | {"actions": ["small"]}, "actions"),
        (request(1001) | {"actions": ["small", {"id": "large", "max_cost": {"usd": 900}}]}, "budgets.usd"),
    ],
)
def test_it_names_what_excludes_an_action(agent, context, masked_by):
    actions = agent.explain(context)["actions"]
    assert {name: each["masked_by"] for name, each in actions.items()} == {
        "small": None,
        "large": masked_by,
        "none": "must_act",
    }
    assert actions["small"]["probability"] == 1


def test_it_changes_nothing_and_is_what_the_decision_then_carries():
    asked, untouched = trained(), trained()
    asked.explain(request(2000, tenant="new"))
    assert asked.status() == untouched.status()
    explained = asked.explain(request(2001))
    [decision] = asked.decide([request(2001)], 0)
    assert decision.explanation == explained["actions"]
    assert decision.probabilities == {name: each["probability"] for name, each in explained["actions"].items()}
    assert [decision, *serve(asked, 500)] == [*untouched.decide([request(2001)], 0), *serve(untouched, 500)]


def test_a_story_says_what_was_drawn_what_was_excluded_and_what_came_of_it():
    def own(reward, usd, probability, masked_by=None):
        return {
            "reward": reward,
            "cost": {"usd": usd},
            "charge": usd,
            "probability": probability,
            "masked_by": masked_by,
        }

    explanation = {"a": own(0.9, 0.2, 0.75), "b": own(0.5, 0.1, 0.25), "c": own(1, 0.5, 0, "budgets.usd")}
    chances = {name: each["probability"] for name, each in explanation.items()}
    facts = {"id": "r1", "action": "b", "propensity": 0.25, "policy": 3, "reason": "policy", "time": 0}
    decision = DecisionEvent.model_validate(facts | {"probabilities": chances, "explanation": explanation})
    assert story(decision, SummedOutcome(reward=1, cost={"usd": 0.12}, closed_by="final")) == [
        "Round r1 was decided at 1970-01-01 00:00:00 UTC under policy 3.",
        "The policy drew b, with the probability 25%. That was to explore, as a had 75%.",
        "  b was expected to earn 0.5 and to cost 0.1 usd, which left 0.4 at the prices of the moment. Its probability was 25%.",  # noqa: E501
        "  a was expected to earn 0.9 and to cost 0.2 usd, which left 0.7 at the prices of the moment. Its probability was 75%.",  # noqa: E501
        "  c was expected to earn 1 and to cost 0.5 usd, which left 0.5 at the prices of the moment. It was excluded by budgets.usd.",  # noqa: E501
        "A final outcome closed it, with the reward 1 and a cost of 0.12 usd.",
    ]


def test_in_prose_it_names_the_word_that_decides():
    agent, draw = Agent(campaign(actions={"a": {}, "b": {}}, budgets={}, must_act=True), seed=1), random.Random(1)
    for first in range(0, 600, 100):
        texts = [
            [*(f"word{draw.randrange(300)}" for _ in range(6)), draw.choice(["lawsuit", "hello"])] for _ in range(100)
        ]
        asked = [{"id": first + n, "features": {"prompt": " ".join(words)}} for n, words in enumerate(texts)]
        pairs = zip(agent.decide(asked, 0), texts, strict=True)
        agent.observe(
            [{"id": d.id, "reward": (d.action == "a") == ("lawsuit" in t), "final": True} for d, t in pairs], 0
        )
    explained = agent.explain({"features": {"prompt": "word101 word102 word103 word104 lawsuit word105 word106"}})
    assert (explained["best"], explained["features"][0]["word"]) == (["a", "b"], "lawsuit")
