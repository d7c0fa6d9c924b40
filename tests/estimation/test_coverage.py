import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj
from benchmarks.coverage import CASES, _with_a_mass, replicate, true
from benchmarks.optimiser import compare

AT_THE_EDGE = "contrast at a point mass of 25%, q = 0.75"


def assert_nominal(covered):
    """Each column's coverage is within three Monte Carlo errors of 95%."""
    coverage = covered.mean()
    margin = 3 * np.sqrt(0.95 * 0.05 / len(covered))
    assert coverage.between(0.95 - margin, 0.95 + margin).all(), coverage


@pytest.fixture(scope="module")
def covered_with_a_mass():
    # With 1,000 samples the bound is 92.9%, which a true coverage of 90% fails 999 times in 1,000.
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.ConvergenceWarning)
        for seed in range(1000):
            rng = np.random.default_rng(seed)
            x = rng.normal(size=CASES)
            rows.append(_with_a_mass(x, true(x).rvs(random_state=rng), rng))
    return pd.DataFrame(rows)


@pytest.mark.slow
def test_each_kind_of_interval_covers_about_95_percent():
    covered = pd.DataFrame(map(replicate, range(300)))
    # Intervals that ignore the clusters must be seen to miss.
    assert covered.pop("Wald, on clustered data").mean() < 0.88
    # The contrast at the edge of a mass has a test of its own, with more samples.
    assert_nominal(covered.drop(columns=AT_THE_EDGE))


@pytest.mark.slow
def test_intervals_with_a_point_mass_cover_about_95_percent(covered_with_a_mass):
    assert_nominal(covered_with_a_mass.drop(columns=AT_THE_EDGE))


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="It covers about 90%: the quantile stops moving at the edge, so the contrast has a corner.",
)
def test_a_contrast_at_the_very_edge_of_a_mass_covers_about_95_percent(covered_with_a_mass):
    assert_nominal(covered_with_a_mass[[AT_THE_EDGE]])


@pytest.mark.slow
def test_a_many_start_optimiser_finds_no_better_interior_maximum():
    table = pd.DataFrame([row for seed in range(25) for row in compare(seed)])
    assert not table.query("kernel != 'cauchy'")["beaten"].any()
