"""Features as they really come. In each case the right action must be learned, with nothing declared."""

import random
import uuid

import pytest

from satchel import Agent
from support.campaigns import campaign

ACTIONS = ("a", "b", "c")
ROUNDS, BATCH = 1500, 25


def share_right(make_round, rounds=ROUNDS, rewards=(0, 1), batch=BATCH, seed=1, **fields):
    """`make_round(draw, number)` gives a context's fields and its right action. The last fifth is judged."""
    served = campaign(horizon=rounds, budgets={}, actions={action: {} for action in ACTIONS}, **fields)
    agent, draw, hits = Agent(served, seed), random.Random(1), []
    for first in range(0, rounds, batch):
        made = [make_round(draw, number) for number in range(first, first + batch)]
        decisions = agent.decide([{"id": first + i, **event} for i, (event, _) in enumerate(made)], now=0)
        hits += (right := [decision.action == best for decision, (_, best) in zip(decisions, made, strict=True)])
        # One outcome in twenty is misleading.
        seen = [rewards[hit != (draw.random() < 0.05)] for hit in right]
        agent.observe([{"id": d.id, "reward": r, "final": True} for d, r in zip(decisions, seen, strict=True)], now=0)
    return sum(hits[-rounds // 5 :]) / (rounds // 5)


def signal(draw):
    """An action's index, and a number that gives it away."""
    index = draw.randrange(3)
    return index, index + draw.uniform(-0.3, 0.3)


def tiny_beside_huge(draw, number):
    index, x = signal(draw)
    features = {"tiny": x * 1e-7, "epoch_ms": 1_766_000_000_000 + number * 977, "bytes": draw.random() * 1e9}
    return {"features": features}, ACTIONS[index]


def huge_with_a_small_spread(draw, number):
    index, x = signal(draw)
    return {"features": {"epoch_ms": 1_766_000_000_000 + round(x * 1000), "tiny": draw.random() * 1e-7}}, ACTIONS[index]


def wild_outlier(draw, number):
    index, x = signal(draw)
    return {"features": {"x": {3: 1e300, 900: -1e18}.get(number, x)}}, ACTIONS[index]


def absence(draw, number):
    index, value = draw.randrange(2), draw.gauss(0, 1)
    absent = draw.choice([{}, {"x": None}, {"x": float("nan")}])
    return {"features": {"y": draw.random(), **(absent if index else {"x": value})}}, ACTIONS[index]


def appears_mid_run(draw, number):
    index, x = signal(draw)
    return {"features": {"old": draw.random(), **({"new": x} if number > ROUNDS * 0.4 else {})}}, ACTIONS[index]


def new_category(draw, number):
    index = draw.randrange(3 if number > ROUNDS * 0.4 else 2)
    return {"features": {"plan": ["free", "pro", "team"][index]}}, ACTIONS[index]


def category_seen_only_once(draw, number):
    index = draw.randrange(3)
    return {"features": {"city": ["oslo", "lima", f"village-{number}"][index]}}, ACTIONS[index]


def unique_ids(draw, number):
    index, x = signal(draw)
    token = str(uuid.UUID(int=draw.getrandbits(128)))
    return {"features": {"x": x, "request": token, "serial": draw.getrandbits(60), token: 1}}, ACTIONS[index]


def non_latin_text(draw, number):
    index = draw.randrange(3)
    return {"features": {"город": ["東京", "القاهرة", "Αθήνα 🏛"][index]}}, ACTIONS[index]


def nested_objects(draw, number):
    index, x = signal(draw)
    return {"features": {"user": {"age": draw.random(), "cart": {"items": [{"price": x}]}}}}, ACTIONS[index]


def tags(draw, number):
    index = draw.randrange(3)
    listed = [*draw.sample("defghijklm", draw.randrange(4)), ["news", "sport", "art"][index]]
    return {"features": {"tags": draw.sample(listed, len(listed))}}, ACTIONS[index]


TOPICS = [[random.Random(768 * topic + place).gauss(0, 0.01) for place in range(768)] for topic in range(3)]


def embedding(draw, number):
    index = draw.randrange(3)
    return {"features": {"text": [round(centre + draw.gauss(0, 0.03), 4) for centre in TOPICS[index]]}}, ACTIONS[index]


def number_or_string(draw, number):
    index = draw.randrange(3)
    size = draw.uniform(0, 1) + 2 * index
    return {"features": {"size": "unknown" if index == 2 else draw.choice([size, f"{size:.3f}"])}}, ACTIONS[index]


def no_features(draw, number):
    return draw.choice([{}, {"features": {}}, {"features": None}]), "b"


def allowed_actions(draw, number):
    allowed = sorted(draw.sample(ACTIONS, 2))
    return {"actions": allowed, "features": {"allowed": "".join(allowed)}}, allowed[-1]


def action_features_alone(draw, number):
    best = draw.choice(ACTIONS)
    described = {
        action: {"match": (action == best) + draw.uniform(0, 0.7), "noise": draw.random()} for action in ACTIONS
    }
    return {"features": {"noise": draw.random()}, "action_features": described}, best


def action_features_with_the_context(draw, number):
    colours = dict(zip(ACTIONS, draw.sample(["red", "green", "blue"], 3), strict=True))
    best = draw.choice(ACTIONS)
    described = {action: {"colour": colour} for action, colour in colours.items()}
    return {"features": {"likes": colours[best]}, "action_features": described}, best


def interaction(draw, number):
    x, y = (draw.choice([-1, 1]) * draw.uniform(0.2, 1) for _ in range(2))
    return {"features": {"x": x, "y": y, **{f"noise{i}": draw.random() for i in range(4)}}}, ACTIONS[x * y > 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make_round",
    [
        tiny_beside_huge,
        huge_with_a_small_spread,
        wild_outlier,
        absence,
        appears_mid_run,
        new_category,
        category_seen_only_once,
        unique_ids,
        non_latin_text,
        nested_objects,
        tags,
        number_or_string,
        no_features,
        allowed_actions,
        action_features_alone,
        action_features_with_the_context,
        interaction,
    ],
)
def test_the_right_action_is_learned(make_round):
    assert share_right(make_round) > 0.9


def test_the_right_action_is_learned_from_an_embedding():
    assert share_right(embedding, batch=125) > 0.9  # fewer solves, as each is slow on so many columns


def plain(draw, number):
    index, x = signal(draw)
    return {"features": {"x": x}}, ACTIONS[index]


@pytest.mark.parametrize("rewards", [(-5, 1), (-1e-6, 1e-6), (1000, 1001)])
def test_rewards_may_be_negative_or_of_any_scale(rewards):
    assert share_right(plain, rewards=rewards, min_reward=rewards[0], max_reward=rewards[1]) > 0.9


def test_a_max_reward_far_above_any_reward_does_no_harm():
    assert share_right(plain, rewards=(0.2, 0.7), max_reward=1000) > 0.9


@pytest.mark.filterwarnings("ignore:.*rewards_on_none")  # the helper rates every round
def test_where_every_action_loses_none_is_taken():
    def always_loses(draw, number):
        return {"features": {"x": draw.random()}}, "none"

    assert share_right(always_loses, rewards=(-1, 0), min_reward=-1) > 0.9


def test_what_action_features_teach_carries_to_an_action_never_taken():
    def late_newcomer(draw, number):
        event, best = action_features_alone(draw, number)
        if number < 400:
            return event | {"actions": ["a", "b"]}, best
        return event, best

    assert sum(share_right(late_newcomer, rounds=500, seed=seed) for seed in range(1, 7)) / 6 > 0.85


def test_a_min_reward_far_below_any_reward_does_no_harm():
    assert share_right(plain, rewards=(-0.001, 0.001), min_reward=-1000, max_reward=1000) > 0.9
