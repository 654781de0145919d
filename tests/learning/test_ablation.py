from benchmarks.learning import ablation


def test_every_mechanism_and_problem_of_the_ablation_exists():
    for mechanism in ablation.MECHANISMS.values():
        assert hasattr(mechanism.owner, mechanism.name)
        assert set(mechanism.problems) <= set(ablation.PROBLEMS)
