import pytest

from support.event_fuzzer import through_a_worker, through_the_library


@pytest.mark.parametrize(("run", "seed"), [(through_the_library, 0), (through_the_library, 1), (through_a_worker, 0)])
def test_damaged_events_end_as_decisions_joins_or_refusals_while_the_policy_learns(run, seed, tmp_path):
    assert min(run(seed, 10, tmp_path).values()) > 1000
