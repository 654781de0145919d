"""Requests as users send them: prose, many categories, embeddings, few ratings, and items that come and go."""

import random
from collections import deque

import numpy as np
import pytest

from satchel import Agent
from satchel.learning.features.scorer import TABLE_BITS
from satchel.learning.features.tokens import words_of
from support.campaigns import campaign

TOPICS = {
    "english": (["refund my order", "the invoice is wrong"], ["the app crashes", "cannot log in"], " "),
    "chinese": (["我想申请退款", "发票金额不对"], ["应用总是崩溃", "无法登录账户"], ""),
    "japanese": (["返金してください", "請求書が違います"], ["アプリが落ちます", "ログインできません"], ""),
    "emoji": (["💸💳", "🧾💰"], ["💥🐛", "🔒📵"], ""),
    "code": (["SELECT * FROM t WHERE", "JOIN u ON t.id"], ["def f(x): return", "for i in range(n):"], " "),
}


def free(**fields):
    return campaign(**{"horizon": None, "budgets": {}, "actions": {"a": {}, "b": {}}} | fields)


def share_right(served, make, rounds, batch=50, rated=1.0):
    """`make(draw)` gives a context's fields and its right action. The last quarter is judged."""
    agent, draw, hits = Agent(served, seed=1), random.Random(1), []
    for first in range(0, rounds, batch):
        made = [make(draw) for _ in range(batch)]
        decisions = agent.decide([{"id": first + i, **event} for i, (event, _) in enumerate(made)], now=0)
        hits += (right := [decision.action == best for decision, (_, best) in zip(decisions, made, strict=True)])
        rewards = [{"reward": int(hit != (draw.random() < 0.1))} if draw.random() < rated else {} for hit in right]
        agent.observe([{"id": d.id, "final": True} | own for d, own in zip(decisions, rewards, strict=True)], now=0)
    return np.mean(hits[-rounds // 4 :])


def ticket(draw, language):
    *phrases, space = TOPICS[language]
    index = draw.randrange(2)
    filler = [chr(0x4E00 + draw.randrange(500)) if not space else f"w{draw.randrange(500)}" for _ in range(8)]
    return space.join([*filler[:4], draw.choice(phrases[index]), *filler[4:]]), "ab"[index]


@pytest.mark.parametrize(("language", "solver"), [*((each, "barrier") for each in TOPICS), ("english", "descent")])
def test_prose_is_read_with_nothing_declared(language, solver):
    def make(draw):
        text, best = ticket(draw, language)
        return {"features": {"text": text}}, best

    assert share_right(free(learner={"solver": solver}), make, 1200) > 0.9


@pytest.mark.parametrize("place", ["first", "last"])
def test_the_ask_is_found_at_either_end_of_a_prompt_of_100_kb(place):
    document = " ".join(f"clause{number % 50}" for number in range(11_000))

    def make(draw):
        text, best = ticket(draw, "english")
        prompt = f"{text} {document}" if place == "first" else f"{document} {text}"
        return {"features": {"messages": [{"role": "user", "content": prompt}]}}, best

    assert share_right(free(), make, 1200, batch=25) > 0.9


def test_a_chat_is_judged_by_its_last_message_however_many_came_before():
    def make(draw):
        texts = [ticket(draw, "english") for _ in range(draw.randrange(1, 12))]
        messages = [{"role": "user", "content": [{"type": "text", "text": text}]} for text, _ in texts]
        return {"features": {"messages": messages}}, texts[-1][1]

    assert share_right(free(), make, 800) > 0.9


def test_prose_that_tells_nothing_does_not_hide_a_dearer_action():
    actions = {"a": {}, "b": {"cost": {"usd": 1}}}

    def make(draw):
        notes, best = {f"note{n}": ticket(draw, "english")[0] for n in range(16)}, draw.choice("ab")
        return {"features": {"kind": best, **notes}}, best

    assert share_right(campaign(horizon=800, budgets={"usd": 500}, actions=actions), make, 800) > 0.9


def test_words_are_split_by_script():
    assert words_of("Ünï x_1 f(a) 退款 नमस्ते") == ["ünï", "x", "_", "1", "f", "(", "a", ")", "退", "款", "नमस्ते"]


@pytest.mark.parametrize("spelt", [lambda user: {"user": f"u{user}"}, lambda user: {f"user_{user}": 1}])
def test_there_is_no_cap_on_categories(spelt):
    def make(draw):
        user = draw.randrange(600)
        return {"features": spelt(user)}, "ab"[user % 7 < 3]

    assert share_right(free(), make, 8000, batch=500) > 0.9


def test_an_embedding_of_4096_numbers_is_ordinary_input():
    numbers = np.random.default_rng(0)
    directions = numbers.normal(size=(12, 4096))

    def make(draw):
        meaning = numbers.normal(size=12)
        vector = meaning @ directions + numbers.normal(size=4096)
        vector *= 1e300 if draw.random() < 0.01 else 1  # a wild one must not spoil the rest
        return {"features": {"embedding": vector.round(2).tolist()}}, "ab"[int(meaning[0] > 0)]

    assert share_right(free(), make, 600) > 0.85


def test_there_is_no_regret_without_a_rating():
    agent = Agent(free(default_reward="unknown"), seed=1)
    for first in range(0, 400, 50):
        decisions = agent.decide([{"id": first + i} for i in range(50)], now=0)
        agent.observe([{"id": d.id, "final": True} for d in decisions], now=0)
    status = agent.status()
    assert (status.policy > 0, status.regret_estimate, status.regret_high) == (True, 0, None)


def test_silence_is_no_failure_where_rewards_are_unknown():
    """The better action is rated a tenth as often, so it would lose if silence counted as 0."""
    agent, draw, taken = Agent(free(default_reward="unknown"), seed=1), random.Random(1), []
    chances, rated, reported = {"a": 0.9, "b": 0.5}, {"a": 0.05, "b": 0.5}, []
    for first in range(0, 4000, 50):
        for decision in agent.decide([{"id": first + i} for i in range(50)], now=0):
            taken.append(action := decision.action)
            reward = int(draw.random() < chances[action]) if draw.random() < rated.get(action, 0) else None
            reported += [reward] * (action != "none")
            agent.observe([{"id": decision.id, "reward": reward, "final": True}], now=0)
    status = agent.status()
    assert taken[-1000:].count("a") > 900
    assert (status.reward, status.unrated) == (reported.count(1), reported.count(None))
    assert status.objective == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["cost", "max_cost"])
def test_must_act_serves_every_request_and_spends_what_is_spare(kind, seed):
    """Bills vary a hundredfold with the request, and the cheap action earns nothing."""
    served = campaign(horizon=2000, budgets={"usd": 1000}, must_act=True, actions={"small": {}, "large": {}})
    agent, numbers, waiting = Agent(served, seed), np.random.default_rng(seed), deque()
    for first in range(0, 2060, 20):
        sizes = numbers.lognormal(-0.5, 1, 20 * (first < 2000)).tolist()
        bounds = [{"small": 0.1 * size, "large": 2 * size} for size in sizes]
        offers = [[{"id": name, kind: {"usd": amount}} for name, amount in own.items()] for own in bounds]
        decisions = agent.decide([{"id": first + i, "actions": own} for i, own in enumerate(offers)], now=0)
        assert all(decision.probabilities["none"] == 0 for decision in decisions)
        bills = [{"usd": own[d.action]} for d, own in zip(decisions, bounds, strict=True)]
        pairs = zip(decisions, bills, strict=True)
        waiting.append([{"id": d.id, "reward": d.action == "large", "cost": c, "final": True} for d, c in pairs])
        if len(waiting) > 3:
            agent.observe(waiting.popleft(), now=0)
    assert 950 <= agent.status().spent["usd"] <= 1000


def test_must_act_takes_the_cheapest_and_warns_where_even_that_cannot_last():
    actions = {"small": {"cost": {"usd": 1}}, "large": {"cost": {"usd": 3}}}
    agent = Agent(campaign(horizon=2000, budgets={"usd": 1000}, must_act=True, actions=actions), seed=1)

    def play():
        for first in range(0, 2000, 50):
            decisions = agent.decide([{"id": first + i} for i in range(50)], now=0)
            agent.observe([{"id": d.id, "reward": d.action == "large", "final": True} for d in decisions], now=0)

    with pytest.warns(RuntimeWarning, match="requests_unserved"):
        play()
    assert agent.status().decisions == {"small": 1000, "large": 0, "none": 1000}


def shop(draw, newest):
    """Five items of the hundred latest. The right one has the visitor's colour."""
    colours, items = draw.sample(range(8), 5), draw.sample(range(newest, newest + 100), 5)
    offer = [{"id": f"{i}-{c}", "features": {"colour": f"c{c}"}} for i, c in zip(items, colours, strict=True)]
    return {"features": {"likes": f"c{colours[2]}"}, "actions": draw.sample(offer, 5)}, offer[2]["id"]


def test_a_new_item_is_judged_by_its_features_at_once():
    served = free(actions={}, open_actions=True)
    assert share_right(served, lambda draw: shop(draw, draw.randrange(10**9)), 1500) > 0.9


def test_an_item_is_judged_by_its_own_results_as_they_come():
    def make(draw):
        ids = [f"good-{draw.randrange(10)}", *(f"bad-{number}" for number in draw.sample(range(40), 4))]
        return {"actions": draw.sample(ids, 5)}, ids[0]

    assert share_right(free(actions={}, open_actions=True), make, 1200) > 0.9


def test_what_is_known_of_ids_has_a_fixed_size_and_fades():
    agent, draw = Agent(free(actions={}, open_actions=True), seed=1), random.Random(1)
    for first in range(0, 300, 50):
        decisions = agent.decide([{"id": first + i} | shop(draw, first)[0] for i in range(50)], now=0)
        agent.observe([{"id": d.id, "reward": draw.random(), "final": True} for d in decisions], now=0)
    scorer = agent._shard.policy.rule.model.inputs.scorer
    assert scorer.evidence.shape == (1, 2**TABLE_BITS, 2)
    assert scorer.evidence.any()
    assert not scorer.faded(10**7).evidence.any()


def test_a_long_stretch_without_candidates_breaks_no_solve():
    agent, draw = Agent(campaign(horizon=10**5, actions={}, open_actions=True), seed=1), random.Random(1)
    for first in range(0, 12_000, 3000):
        events = [{"id": first + i, "actions": []} for i in range(2999)]
        events.append({"id": first + 2999, "actions": [{"id": "rare", "max_cost": {"usd": 1}}]})
        outcome = {"reward": draw.random(), "cost": {"usd": 0.5}, "final": True}
        agent.observe([{"id": agent.decide(events, now=0)[-1].id} | outcome], now=0)
    assert agent.status().policy >= 3


def test_must_act_puts_by_for_the_last_holds_all_along_and_not_only_at_the_end():
    bills, rounds = {"small": 1, "large": 1.5}, 2000
    actions = {name: {"max_cost": {"usd": 2 * usd}} for name, usd in bills.items()}
    agent = Agent(campaign(horizon=rounds, budgets={"usd": 1.35 * rounds}, actions=actions, must_act=True), 1)
    taken, waiting = [], deque()
    for first in range(0, rounds, 20):
        waiting.append(agent.decide([{"id": number} for number in range(first, first + 20)], 0))
        taken += [decision.action for decision in waiting[-1]]
        for d in waiting.popleft() if len(waiting) > 3 else ():
            agent.observe(
                [{"id": d.id, "reward": bills[d.action] / 2, "cost": {"usd": bills[d.action]}, "final": True}], 0
            )
    assert "none" not in taken
    assert taken[-500:-200].count("large") > 90
