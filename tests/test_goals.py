"""Objectives, constraints and the paper's solvers, through the public interface."""

import logging
import random
import sys

import pytest

from satchel import Agent
from support.campaigns import campaign, contexts

ROUNDS = 3000
BOTH = pytest.mark.parametrize("solver", ["barrier", "descent"])
RULES = [
    {"rules": [{"when": {"x": {"above": cut}}, "action": above}, {"action": below}]}
    for cut in (0, 0.25, 0.5, 0.75)
    for above, below in (("north", "south"), ("south", "north"), ("north", "none"), ("south", "none"))
]


def helping(learner, rounds=ROUNDS, **fields):
    """Half the rounds can be paid for."""
    actions = {side: {"cost": {"usd": 1}} for side in ("north", "south")}
    usual = {"budgets": {"usd": rounds / 2}, "values": {"north": [0, 1], "south": [0, 1]}}
    return campaign(horizon=rounds, actions=actions, learner=learner, **usual | fields)


def play(agent, rounds=ROUNDS, chance=lambda action, x: {"north": 0.9, "south": 0.45}[action]):
    decisions, start = [], agent.status().rounds
    for first in range(start, start + rounds, 20):
        draw = random.Random(first)
        xs = [round(draw.random(), 2) for _ in range(20)]
        decided = agent.decide([{"id": first + i, "features": {"x": x}} for i, x in enumerate(xs)], now=0)
        hits = [
            (d, int(draw.random() < chance(d.action, x)))
            for d, x in zip(decided, xs, strict=True)
            if d.action != "none"
        ]
        agent.observe([{"id": d.id, "reward": hit, "values": {d.action: hit}, "final": True} for d, hit in hits], now=0)
        decisions += decided
    return decisions


def means(agent):
    status = agent.status()
    assert all(status.spent[name] <= budget for name, budget in status.budgets.items())
    return status.values["north"] / status.rounds, status.values["south"] / status.rounds


@BOTH
@pytest.mark.parametrize(
    ("objective", "best"),
    [
        ({"kind": "max_min", "of": ["north", "south"]}, (0.15, 0.15)),
        ({"kind": "log", "of": {"north": 3, "south": 1}}, (0.3375, 0.05625)),
        ({"kind": "distance", "target": {"north": 0.09, "south": 0.09}}, (0.09, 0.09)),
    ],
    ids=["max_min", "log", "distance"],
)
def test_an_objective_is_brought_near_its_optimum_within_the_budget(solver, objective, best):
    agent = Agent(helping({"solver": solver}, objective=objective), seed=1)
    play(agent)
    assert means(agent) == pytest.approx(best, abs=0.02)
    status = agent.status()
    if objective["kind"] == "max_min":
        assert status.objective == min(means(agent))
        assert status.regret_estimate == pytest.approx(ROUNDS * (0.15 - status.objective), abs=0.02 * ROUNDS)


@BOTH
def test_a_users_own_objective_is_brought_near_its_optimum(solver):
    objective = {"kind": "custom", "of": ["north", "south"], "function": "support.plugins:roots"}
    agents = [Agent(helping({"solver": solver}, objective=objective), seed) for seed in (1, 2)]
    for agent in agents:
        play(agent)
        north, south = means(agent)
        assert agent.status().objective == pytest.approx(north**0.5 + 2 * south**0.5)
    reached = sum(agent.status().objective for agent in agents) / len(agents)
    assert reached > 0.99 * 3 * 0.15**0.5  # sharing the budget evenly gives 0.986


@BOTH
def test_a_constraint_is_met_at_the_least_cost_in_reward(solver):
    agent = Agent(helping({"solver": solver}, constraints=[{"of": {"north": 1, "south": -1}, "at_most": 0.1}]), seed=1)
    play(agent)
    north, south = means(agent)
    assert (north, south) == pytest.approx((0.2167, 0.1167), abs=0.015)
    assert agent.status().constraint_slack == {"0": pytest.approx(0.1 - north + south)}
    assert north - south < 0.105
    assert not agent.status().constraints_infeasible


@BOTH
def test_a_goal_may_name_a_resource_that_has_no_budget(solver):
    agent = Agent(helping({"solver": solver}, budgets={}, constraints=[{"of": "usd", "at_most": 0.3}]), seed=1)
    play(agent)
    assert agent.status().spent["usd"] == pytest.approx(0.3 * ROUNDS, rel=0.03)


@BOTH
def test_constraints_that_cannot_be_met_are_reported_and_missed_by_little(solver, caplog):
    agent = Agent(
        helping({"solver": solver}, constraints=[{"name": "reach", "of": ["south"], "at_least": 0.4}]), seed=1
    )
    with caplog.at_level(logging.WARNING, "satchel"):
        play(agent)
    assert agent.status().constraints_infeasible
    assert "cannot all be met" in caplog.text
    assert agent.status().constraint_slack["reach"] == pytest.approx(0.225 - 0.4, abs=0.02)


def free(solver, values, constraint):
    actions = {"north": {}, "south": {}}
    return Agent(
        campaign(
            horizon=2000,
            budgets={},
            actions=actions,
            values=values,
            constraints=[constraint],
            learner={"solver": solver},
        ),
        1,
    )


@BOTH
@pytest.mark.parametrize(("at_least", "reached"), [(0.3, 0.3), (0.9, 0.45)], ids=["feasible", "infeasible"])
def test_a_range_far_wider_than_the_values_changes_nothing(solver, at_least, reached):
    agent = free(solver, {"north": [0, 1000], "south": [0, 1000]}, {"of": "south", "at_least": at_least})
    play(agent, 2000)
    assert means(agent)[1] == pytest.approx(reached, abs=0.03)
    assert agent.status().constraints_infeasible == (at_least > reached)


@BOTH
def test_a_bound_of_zero_bars_only_the_action_that_breaks_it(solver):
    agent = free(solver, {"north": [0, 1], "south": [0, 1]}, {"of": "north", "at_most": 0})
    play(agent, 2000)
    taken = agent.status().decisions
    assert (taken["north"] < 20, taken["south"] > 1800) == (True, True), taken


def by_side(action, x):
    return 0.9 if (action == "north" and x > 0.75) or (action == "south" and x <= 0.25) else 0.1


@pytest.mark.parametrize(
    ("learner", "best"),
    [
        ({"oracle": "linear"}, 0.45),
        ({"oracle": "trees"}, 0.45),
        ({"policies": RULES}, 0.2833),
        ({"oracle": "support.plugins:Thresholds"}, 0.3167),
    ],
    ids=["linear", "trees", "rules", "own"],
)
def test_descent_learns_through_each_oracle(learner, best):
    agent = Agent(helping({"solver": "descent", **learner}), seed=1)
    play(agent, ROUNDS - 500, by_side)
    status = agent.status()
    assert status.reward > 0.8 * best * status.rounds  # playing blind earns 0.15 a round
    assert 1 < status.support_size < status.oracle_calls


def test_the_papers_algorithm_opens_uniformly_then_doubles_its_epochs():
    served = helping({"solver": "paper", "policies": RULES}, rounds=8000)
    constants, agent = served.paper_constants(), Agent(served, seed=1)
    assert constants.opening == 470  # 12 · 3 · 2 · ln(2 · 17 / 0.05)
    assert constants.working_budget == pytest.approx(4000 - 470 - 596.3, abs=0.1)  # √(3 · 8000 · ln(8000 · 17 / 0.05))
    decisions = play(agent, 8000)
    assert {round(p, 9) for d in decisions[:470] for p in d.probabilities.values()} == {round(1 / 3, 9)}
    starts = [
        next(n for n, d in enumerate(decisions) if d.policy == policy) for policy in range(1, decisions[-1].policy + 1)
    ]
    assert [start - 470 for start in starts[-5:]] == pytest.approx([256, 512, 1024, 2048, 4096], abs=20)
    floor = constants.floor(starts[-1] - 470)
    assert min(decisions[starts[-1]].probabilities.values()) >= floor == pytest.approx(0.0459, abs=0.001)
    assert agent.status().spent["usd"] <= 4000


def test_the_papers_constants_are_refused_with_their_numbers_where_they_leave_nothing():
    with pytest.raises(ValueError, match=r'T₀ = 3,866 rounds.*B′ = -3,\d+.*solver = "descent"'):
        helping({"solver": "paper"})


@pytest.mark.parametrize(
    "learner",
    [
        {},
        {"solver": "descent"},
        {"solver": "descent", "oracle": "support.plugins:Thresholds"},
        {"solver": "paper", "policies": RULES},
    ],
    ids=["barrier", "descent", "own oracle", "paper"],
)
def test_a_reloaded_agent_goes_on_as_one_that_never_stopped(learner, tmp_path):
    goals = {"objective": {"kind": "log", "of": ["north", "south"]}, "constraints": [{"of": "north", "at_most": 0.2}]}
    served = helping(learner, **goals)
    steady, reloaded = Agent(served, seed=1), Agent(served, seed=1)
    for _ in range(3):
        reloaded.save(tmp_path / "state")
        reloaded = Agent.load(tmp_path / "state", served)
        assert play(reloaded, 260) == play(steady, 260)
    assert reloaded.status() == steady.status()
    assert steady.status().policy > 3


def test_a_saved_agent_cannot_make_satchel_import_code(tmp_path, monkeypatch):
    (tmp_path / "marker.py").write_text("from support.plugins import Thresholds")
    monkeypatch.syspath_prepend(tmp_path)
    Agent(helping({"solver": "descent", "oracle": "marker:Thresholds"})).save(tmp_path / "state")
    del sys.modules["marker"]
    for given in (None, helping({})):
        with pytest.raises(ValueError, match="names the code marker:Thresholds"):
            Agent.load(tmp_path / "state", given)
    assert "marker" not in sys.modules


def test_an_oracle_that_fails_never_stops_the_decisions():
    agent = Agent(helping({"solver": "descent", "oracle": "support.plugins:Thresholds"}), seed=1)
    play(agent, 200)
    with pytest.warns(RuntimeWarning, match="KeyError"):
        [decision] = agent.decide([{"id": "no x"}], now=0)
    assert decision.probabilities["none"] > 0.9
    agent.observe([{"id": "no x", "final": True}], now=0)
    with pytest.warns(RuntimeWarning, match="a solve failed"):
        assert len(play(agent, 100)) == 100


@pytest.mark.parametrize(
    ("when", "features", "holds"),
    [
        ({"plan": "pro"}, {"plan": "pro"}, True),
        ({"plan": ["pro", "team"]}, {"plan": "free"}, False),
        ({"tags": "news"}, {"tags": ["art", "news"]}, True),
        ({"new": True}, {"new": True}, True),
        ({"user.age": {"at_least": 18, "below": 65}}, {"user": {"age": "18"}}, True),
        ({"user.age": {"at_least": 18, "below": 65}}, {"user": {"age": 65}}, False),
        ({"age": {"at_most": 5}}, {}, False),
        ({"age": {"at_most": 5}, "plan": "pro"}, {"age": 1, "plan": "free"}, False),
    ],
)
def test_a_rule_holds_where_every_test_does(when, features, holds):
    policies = [{"rules": [{"when": when, "action": "a"}]}]
    agent = Agent(campaign(budgets={}, actions={"a": {}}, learner={"solver": "descent", "policies": policies}))
    for first in (0, 50):
        decisions = agent.decide(contexts(50, first, features=features), now=0)
        agent.observe([{"id": d.id, "reward": 1, "final": True} for d in decisions if d.action == "a"], now=0)
    assert (decisions[0].probabilities["a"] > 0.5) == holds


def test_values_add_up_close_with_the_reward_and_are_checked():
    agent = Agent(campaign(values={"north": [0, 5]}), seed=1)
    agent.decide(contexts(1), now=0)
    for fields in (
        {"values": {"north": "1.5"}},
        {"values": {"north": 2}, "final": "reward"},
        {"values": {"north": 1}, "final": True},
    ):
        agent.observe([{"id": "r0", **fields}], now=0)
    assert (agent.status().values, agent.status().late_rewards) == ({"north": 3.5}, 1)
    for values, cause in (({"nort": 1}, "did you mean 'north'"), ({"north": 6}, "values.north: 6.0 is outside")):
        with pytest.raises(ValueError, match=cause):
            agent.observe([{"id": "r0", "values": values}])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"objective": {"kind": "max_min", "of": ["north", "soth"]}},
            "objective: unknown name 'soth'; did you mean 'south'",
        ),
        ({"objective": {"kind": "distance", "of": ["north"]}}, "the kind distance takes no of"),
        ({"objective": {"kind": "log", "of": {"north": -1}}}, "must be above 0"),
        ({"objective": {"kind": "custom", "of": ["north"], "function": "os.system"}}, "module:object"),
        (
            {"objective": {"kind": "custom", "of": ["north"], "function": "support.plugins:roots"}},
            "must take the means",
        ),
        ({"objective": {"kind": "custom", "of": ["north"], "function": "support.plugins:square"}}, "is not concave"),
        ({"objective": {"kind": "log", "of": ["north"]}, "values": {"north": [-9, -1]}}, "has no log"),
        ({"constraints": [{"of": "north"}]}, "needs at_least, at_most or both"),
        ({"constraints": [{"of": "north", "at_least": 2, "at_most": 1}]}, "swap them"),
        ({"values": {"north": [1, 0]}}, "lowest first"),
        ({"values": {"usd": [0, 1]}}, "rename it"),
        ({"learner": {"policies": RULES}}, 'add solver = "descent"'),
        ({"learner": {"solver": "descent", "oracle": "tree"}}, "did you mean 'trees'"),
        ({"learner": {"solver": "descent", "oracle": "nowhere:oracle"}}, "cannot load nowhere:oracle"),
        ({"learner": {"solver": "descent", "policies": [{"rules": [{"action": "west"}]}]}}, "unknown action 'west'"),
    ],
)
def test_a_bad_goal_or_learner_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        Agent(helping(**{"learner": {}} | fields))
