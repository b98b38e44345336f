"""`holds_on`, on which the statistical tests rest."""

import pytest

from tests.support import holds_on


def run_outcomes(*outcomes):
    """Return how many of the outcomes a test that needs two passes in three has tried."""
    seeds = set()

    @holds_on(2, of=3)
    def check(seed):
        seeds.add(seed)
        assert outcomes[len(seeds) - 1]

    check()
    return len(seeds)


def test_a_rate_is_met_as_early_as_it_can_be():
    assert (run_outcomes(True, True), run_outcomes(False, True, True)) == (2, 3)


def test_too_few_passes_fail():
    with pytest.raises(AssertionError, match="fewer than 2 of 3"):
        run_outcomes(True, False, False)


def test_a_crash_is_not_put_down_to_chance():
    with pytest.raises(IndexError):
        run_outcomes(True)


def test_a_test_may_not_pass_on_half_of_its_seeds():
    with pytest.raises(ValueError, match="most seeds"):
        holds_on(2, of=4)
