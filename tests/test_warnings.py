import numpy as np
import pytest

import bayes_pjsb as pj
from tests.samples import simulate

DATA = simulate()
GAPS = DATA.assign(x=DATA["x"].mask(DATA.index == 0))


@pytest.mark.parametrize(
    "call",
    [
        lambda: pj.Model("y ~ x + x**2", DATA),
        lambda: pj.Model("y ~ z", GAPS).replace(formula="y ~ x"),
        lambda: pj.Model("y ~ x", DATA).fit(cov="cluster", groups=np.arange(len(DATA)) % 8),
        lambda: pj.Model("y ~ I(x > 0) + z", DATA).fit().marginal_effects(),
    ],
)
def test_a_warning_points_at_the_users_line(call):
    with pytest.warns((pj.DataWarning, pj.ConvergenceWarning)) as caught:
        call()
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, call.__code__.co_firstlineno)}
