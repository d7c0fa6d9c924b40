import pandas as pd
import pytest

from benchmarks.coverage import replicate
from benchmarks.optimiser import compare


@pytest.mark.slow
def test_each_kind_of_interval_covers_about_95_percent():
    coverage = pd.DataFrame(map(replicate, range(300))).mean()
    assert coverage.pop("Wald, on clustered data") < 0.88
    # Three Monte Carlo errors, from the 90% that the manual gives at the very edge of a mass, and from 95%.
    assert coverage.pop("contrast at a point mass of 25%, q = 0.75") > 0.848
    assert coverage.between(0.912, 0.988).all(), coverage


@pytest.mark.slow
def test_a_many_start_optimiser_finds_no_better_interior_maximum():
    table = pd.DataFrame([row for seed in range(25) for row in compare(seed)])
    assert not table.query("kernel != 'cauchy'")["beaten"].any()
