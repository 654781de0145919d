"""The lift, its interval, and going back."""

import numpy as np
import pytest

from satchel import Agent
from satchel.contract.events import Lift
from satchel.core.rollout.lift import lift_of, lift_sentence
from satchel.core.rollout.tally import BUCKETS, REWARD, ROUNDS, Tally
from support.lengths import seeds
from support.rollouts import ACTIONS, agent_of, play, visits

ONLY_OLD = {"old": ACTIONS["old"]}


def ever_misses(seed, populations=(600, 100_000), shares=(0.1, 0.5, 0.9)):
    """Both groups draw from one law, which is rare, skewed or tied to the subject. It is read twenty times."""
    random, tally = np.random.default_rng(seed), Tally()
    share, users = random.choice(shares), random.choice(populations)
    cells = random.integers(BUCKETS, size=users) + BUCKETS * (random.random(users) > share)
    chances = random.beta(1, random.choice([2, 20]), users)
    for _ in range(20):
        who = random.integers(users, size=500)
        rewards = (random.random(500) < chances[who]) * random.lognormal(0, seed % 2, 500)
        sums = {ROUNDS: np.bincount(cells[who]), REWARD: np.bincount(cells[who], rewards)}
        tally.add_rounds({name: dict(enumerate(each.tolist())) for name, each in sums.items()}, share)
        if (lift := lift_of(tally, REWARD)).low is not None and not lift.low <= 0 <= lift.high:
            return True
    return None if lift.low is None else False


def test_the_interval_holds_at_every_look():
    runs = [ever_misses(seed) for seed in seeds(quick=100, long=2000)]
    assert runs.count(True) <= 0.05 * len(runs)
    assert runs.count(False) >= 0.75 * len(runs)


def test_it_holds_for_a_few_subjects_who_come_often():
    runs = [ever_misses(seed, (24, 40, 60), (0.3, 0.5)) for seed in seeds(quick=100, long=2000)]
    assert runs.count(True) <= 0.05 * len(runs)
    assert runs.count(False) >= 0.25 * len(runs)  # in many, a group has under eight, or one without a reward


def test_a_gain_and_a_saving_are_found_and_put_into_words():
    agent = agent_of(actions={"old": {"cost": {"usd": 1}}, "new": {"cost": {"usd": 0.5}}})
    assert agent.status().rollout.summary == "It is too early to tell."
    for first in range(0, 2000, 500):
        play(
            agent,
            [each | {"baseline": "old"} for each in visits(first, 500)],
            lambda d: 0.5 + 0.25 * (d.action == "new"),
        )
    status = agent.status()
    assert (status.lift["reward"].baseline, status.lift["usd"].baseline) == (pytest.approx(0.5), pytest.approx(1))
    assert 0.15 < status.lift["reward"].low < status.lift["reward"].high < 0.25
    assert status.lift["usd"].difference == pytest.approx(-2 * status.lift["reward"].difference)
    assert status.rollout.summary.startswith("Satchel earns 4")


@pytest.mark.parametrize(
    ("reward", "usd", "sentence"),
    [
        (
            (0.08, 0.16),
            (-0.35, -0.27),
            "Satchel earns 12% more a round (8% to 16%) and spends 31% less usd (27% to 35%).",
        ),
        ((-0.02, 0.04), (-0.1, 0.1), "It is too early to tell: Satchel earns between 2% less and 4% more a round."),
        (None, (-1.1, -0.8), "Satchel spends 90% less usd (80% to 100%); it is too early to tell what it earns."),
        (None, (0.1, 0.3), "Satchel spends 20% more usd (10% to 30%); it is too early to tell what it earns."),
    ],
)
def test_the_sentence(reward, usd, sentence):
    ends = {"reward": reward, "usd": usd}
    lift = {name: Lift(baseline=1, low=own[0], high=own[1]) if own else Lift() for name, own in ends.items()}
    assert lift_sentence(lift, ["usd"], 0.5) == sentence


def test_a_better_week_at_a_higher_share_is_no_gain():
    agent = agent_of(0.1, actions=ONLY_OLD)
    play(agent, visits(0, 2000), lambda _: 0.2)
    agent.control({"share": 0.9})
    play(agent, visits(2000, 2000), lambda _: 0.8)
    lift = agent.status().lift["reward"]
    assert lift.low < 0 < lift.high
    assert abs(lift.difference) < 0.03  # pooled, it would be 0.48


def test_rounds_that_close_early_wait_for_the_others():
    agent = agent_of(actions=ONLY_OLD, window=100)
    decisions = agent.decide(visits(0, 1000), 0)
    agent.observe([{"id": d.id, "reward": 1, "final": True} for d in decisions[::4]], 1)
    assert agent.status().lift["reward"] == Lift()
    agent.observe([], 101)
    lift = agent.status().lift["reward"]
    assert (lift.satchel, lift.baseline) == pytest.approx((0.25, 0.25), abs=0.05)


def test_a_capped_baseline_that_spends_early_is_judged_on_whole_days():
    agent = agent_of(0.5, "capped", actions=ONLY_OLD, horizon=None, period="1d", budgets={"usd": 600}, must_act=False)
    compared = []
    for hour in range(72):
        play(agent, visits(100 * hour, 100), now=86_400 + 3600 * hour)
        status = agent.status()
        compared.append(sum(group.compared_rounds for group in status.rollout.groups.values()))
        assert (lift := status.lift["reward"]).low is None or lift.low <= 0 <= lift.high
    assert compared[30] == compared[40] == 2400
    assert lift.low is not None


def test_unrated_rounds_count_as_their_groups_mean_and_a_late_bill_counts_too():
    agent = agent_of(actions={"old": ACTIONS["new"]}, default_reward="unknown")
    decisions = play(
        agent, visits(0, 1000), lambda d: 0.5 if int(d.id[1:]) % (2 if d.group == "satchel" else 5) == 0 else None
    )
    agent.observe([{"id": d.id, "cost": {"usd": 0.25}} for d in decisions if d.group == "satchel"], 1)
    lift = agent.status().lift
    assert (lift["reward"].satchel, lift["reward"].baseline) == pytest.approx((0.5, 0.5))
    assert (lift["usd"].satchel, lift["usd"].baseline) == pytest.approx((0.25, 0))


def lose(agent, first):
    return play(agent, visits(first, 500), lambda d: 0.9 if d.group == "baseline" else 0.5)


def test_a_sure_loss_goes_back_and_stays_there_until_the_share_is_set(tmp_path):
    agent = agent_of(rollout={"max_loss": 0.05})
    lose(agent, 0)
    with pytest.warns(RuntimeWarning, match=r"went_back.*max_loss \(0.05\).*earns 44% less"):
        assert {d.group for d in lose(agent, 500)} == {"baseline"}
    agent.save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent", agent.campaign)
    assert (agent.status().share, "went_back" in agent.status().stuck) == (0, True)
    agent.control({"share": 0.5})
    play(agent, visits(1000, 500))
    status = agent.status()
    assert (status.share, status.stuck, status.lift["reward"].difference) == (0.5, {}, pytest.approx(0))


def test_a_loss_within_max_loss_does_not_go_back():
    agent = agent_of(rollout={"max_loss": 0.5})
    lose(agent, 0)
    assert agent.status().lift["reward"].high < 0
    assert agent.status().share == 0.5


def test_max_loss_acts_on_forty_tenants_and_says_that_it_cannot_on_six():
    def after_losing(tenants):
        agent = agent_of(rollout={"max_loss": 0.05})
        play(agent, visits(0, 1600, users=tenants), lambda d: 0.9 if d.group == "baseline" else 0.5)
        return agent.status()

    assert after_losing(40).share == 0
    blind = after_losing(6)
    assert "too few to compare" in blind.stuck["max_loss_blind"]
    assert "too few to compare" in blind.rollout.summary


def test_it_says_when_rounds_wait_for_a_baseline_that_overspends_and_when_that_is_refused():
    agent = agent_of(0.5, "capped", {"max_loss": 0.05}, budgets={"usd": 1000}, must_act=False)
    play(agent, visits(0, 2000))
    status = agent.status()
    assert "2,000 rounds are compared only when the horizon ends" in status.stuck["max_loss_blind"]
    assert status.rollout.groups["baseline"].refused_rounds == status.rollout.groups["baseline"].rounds - 500
    assert "The group baseline got none for lack of money in" in status.rollout.summary
