"""A joint test for each term of a model."""

import pandas as pd

from bayes_pjsb.diagnostics.hypotheses import WaldTest, wald
from bayes_pjsb.diagnostics.smooths import smooth_test
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.specification import Specification


def term_tests(spec: Specification, estimate: Estimate) -> pd.DataFrame:
    """A row for each term of each parameter that has a part of the formula."""
    layout, tests = spec.layout, dict[str, WaldTest]()
    for parameter in (each for each in layout.family.parameters if each.name not in layout.scalars):
        smooths = [block for block in layout.smooths if block.parameter is parameter]
        # A smooth's straight part is tested with it.
        straight = {label for block in smooths for label in block.term.written.linear}
        own = layout.slices[parameter.name]
        theta, root, model_root = estimate.theta[own], estimate.approximation.root[own], estimate.root[own]
        for label, columns in spec.design.parts[parameter.part].terms.items():
            if label not in straight and columns.stop > columns.start:
                name = f"{parameter.name}[{label}]"
                tests[name] = wald(theta[columns], root[columns], model_root[columns], estimate.df)
        tests |= {block.name: smooth_test(spec, estimate, block) for block in smooths}
    table = pd.DataFrame(list(tests.values()), index=pd.Index(tests, name="term"))
    return table[["statistic", "df", "pvalue"]]
