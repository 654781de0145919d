"""The learner must not lose to a table of counts on easy problems. `make bench-easy` plays many more."""

import numpy as np
import pytest

from benchmarks.learning.easy import Result, compare, faults
from benchmarks.learning.problems import EasyProblem


def test_satchel_keeps_up_with_a_table_of_counts():
    results = [compare(seed) for seed in range(20)]
    # Any change to the learner draws its luck anew, so one problem may go badly. None may go to nothing.
    assert sum(result.is_collapse for result in results) <= 1, results
    assert min(result.satchel for result in results) > 0.25, results
    assert np.mean([result.satchel - result.table for result in results]) > 0, results


def test_the_optimum_spends_a_tight_budget_on_the_best_value_for_money():
    problem = EasyProblem(0, actions=5, kinds=1, event="none", budget="renewing", budget_share=0.05)
    best = (problem.mean_reward[0] / problem.mean_cost).max()
    assert problem.optimum() == pytest.approx(5 * problem.amount * best)


def test_the_benchmark_fails_on_collapses_and_on_a_mean_behind_the_table():
    settings = EasyProblem(0).settings
    ahead, behind, collapsed = (Result(settings, share, 0.8) for share in (0.9, 0.7, 0.1))
    assert not faults([ahead] * 99 + [collapsed])
    assert faults([ahead] * 97 + [collapsed] * 3) == ["Satchel collapsed on 3 of 100 problems."]
    assert faults([behind]) == ["Satchel's mean is behind the table's."]
