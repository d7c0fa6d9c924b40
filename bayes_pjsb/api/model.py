"""The model: a formula, data and options."""

from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_pjsb.api import fitting
from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.wording import model_facts
from bayes_pjsb.checks import check_choice, check_count, check_probability, check_seed
from bayes_pjsb.data.design import Design, build_design
from bayes_pjsb.data.table import as_frame, snapshot
from bayes_pjsb.errors import DataError
from bayes_pjsb.estimation.chosen_priors import check_choice_of_priors, resolve
from bayes_pjsb.estimation.layout import Layout
from bayes_pjsb.estimation.priors import PriorChoice, Priors
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.family.density import Shape

if TYPE_CHECKING:
    from bayes_pjsb.api.posterior import Posterior

# Changing these leaves the design as it is.
_LAW_OPTIONS = {"q", "family", "kernel", "link", "priors"}


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A regression for the q-quantile of a response that has two limits. It is immutable.

    Parameters
    ----------
    formula
        ``y ~ quantile terms | dispersion terms | boundary terms``; the last two are optional.
    data
        A pandas or polars frame, a dict of columns, or a path for `read_table`.
    q
        The level of the quantile that the coefficients describe.
    family
        "rpgjsb1" estimates the shape α; "rpgjsb2" fixes it at −log₂ q.
    kernel
        "logistic", "normal" or "cauchy".
    link
        "logit", "probit", "cauchit", "loglog" or "cloglog".
    priors
        None for defaults that scale with the data, "flat", or a dict from a block's or a parameter's
        name to "flat" or a `Prior`. Maximum likelihood ignores them.
    weights
        A column's name or an array: how many cases each row stands for.
    bounds
        The response's limits. Every output is on that scale.
    boundary
        For a response exactly at a limit: "error", "inflate" (point masses) or "squeeze".
    missing
        For a row with a missing value: "drop", with a warning, or "error".

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> model = pj.Model("share ~ log(income)", pj.datasets.load_engel(), q=0.9)
    >>> list(model.fit().params.index)
    ['beta[Intercept]', 'beta[log(income)]', 'nu[Intercept]', 'log_alpha']
    """

    formula: str
    data: Any
    _: KW_ONLY
    q: float = 0.5
    family: str = "rpgjsb1"
    kernel: str = "logistic"
    link: str = "logit"
    priors: PriorChoice = None
    weights: Any = None
    bounds: tuple[float, float] = (0, 1)
    boundary: str = "error"
    missing: str = "drop"
    _design: Design | None = field(default=None)

    def __post_init__(self) -> None:
        shape = Shape(self.family, self.kernel, self.link, self.q)
        settled: dict[str, Any] = {"q": shape.q}
        if (design := self._design) is None:
            settled["data"] = table = snapshot(as_frame(self.data))
            design = build_design(self.formula, table, self.weights, self.bounds, self.boundary, self.missing)
            if self.weights is not None and not isinstance(self.weights, str):
                settled["weights"] = pd.Series(self.weights).to_numpy(copy=True)
        self.__dict__.update(settled, _design=design, bounds=design.bounds)
        check_choice_of_priors(self.priors, self.layout, design)
        if not isinstance(self.priors, str | None):
            self.__dict__["priors"] = MappingProxyType(dict(self.priors))

    @cached_property
    def layout(self) -> Layout:
        """Where each parameter sits. Internal, like `design`, `problem` and `resolved_priors`."""
        return Layout.of(Shape(self.family, self.kernel, self.link, self.q), self.design)

    @property
    def design(self) -> Design:
        assert self._design is not None
        return self._design

    @cached_property
    def problem(self) -> Problem:
        return Problem.of(self.layout, self.design)

    @cached_property
    def resolved_priors(self) -> Priors:
        return resolve(self.priors, self.problem, self.design)

    @property
    def nobs(self) -> float:
        """The number of cases, counting weights."""
        total = self.design.total
        return int(total) if total == int(total) else total

    def replace(self, **changes: Any) -> "Model":
        """The same model with some arguments changed.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> pj.Model("share ~ income", pj.datasets.load_engel()).replace(q=0.9).q
        0.9
        """
        for name in changes:
            check_choice("option", name, [option.name for option in fields(self) if option.name != "_design"])
        return replace(self, **changes, _design=self.design if changes.keys() <= _LAW_OPTIONS else None)

    def fit(self, method: str = "ml", cov: str = "observed", groups: Any = None) -> Fit:
        """Estimate by Newton's method.

        Parameters
        ----------
        method
            "ml" for maximum likelihood, or "map" to add the priors.
        cov
            "observed" (the inverse information), "robust" or "cluster".
        groups
            For cov="cluster": a column's name, or a label for each row.
        """
        return fitting.fit(self, check_choice("method", method, ("ml", "map")), cov, groups)

    def find_MAP(self, priors: PriorChoice = None, cov: str = "observed", groups: Any = None) -> Fit:
        """Estimate by `pm.find_MAP`, with standard errors from PyTensor's Hessian.

        Parameters
        ----------
        priors
            In place of the model's. "flat" gives the maximum likelihood fit.
        cov, groups
            As for `fit`.
        """
        return fitting.fit(self if priors is None else self.replace(priors=priors), "find_map", cov, groups)

    def sample(
        self, draws: int = 1000, tune: int = 1000, chains: int = 4, random_seed: Any = None, **kwargs: Any
    ) -> "Posterior":
        """Draw from the posterior by NUTS.

        Parameters
        ----------
        draws, tune, chains
            Kept and warm-up draws in each chain, and the number of chains.
        random_seed
            A whole number or a NumPy generator, for results that can be repeated.
        **kwargs
            Passed to `pm.sample`, such as `target_accept`, `progressbar` or ``nuts_sampler="pymc"``.
        """
        from bayes_pjsb.api.posterior import sample

        sizes = {"draws": check_count("draws", draws, 4), "tune": check_count("tune", tune)}
        return sample(self, check_seed(random_seed), chains=check_count("chains", chains), **sizes, **kwargs)

    def to_pymc(self) -> Any:
        """The `pm.Model`, to extend or to predict from. It observes the variable "y".

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> pj.Model("share ~ income", pj.datasets.load_engel()).to_pymc().free_RVs
        [beta, nu, log_alpha]
        """
        from bayes_pjsb.bayes.graph import user_model

        return user_model(fitting.regression(self))

    def pymc_data(self, new: Any) -> dict[str, Any]:
        """The arguments of `pm.set_data` that put new rows into the model of `to_pymc`.

        Examples
        --------
        >>> import bayes_pjsb as pj, pymc as pm
        >>> model = pj.Model("share ~ log(income)", pj.datasets.load_engel())
        >>> pm.set_data(**model.pymc_data({"income": [500, 2000]}), model=model.to_pymc())
        """
        from bayes_pjsb.bayes.graph import new_data

        rows = self.design.encode(new)
        if not rows.complete.all():
            raise DataError("A PyMC model cannot hold rows with a missing value. Drop them or fill them in.")
        return new_data(self.design, rows)

    def prior_quantiles(
        self, new: Any = None, q: Any = None, draws: int = 100, random_seed: Any = 0
    ) -> pd.DataFrame:
        """The q-quantile of each row under draws from the priors: a column for each draw."""
        from bayes_pjsb.api.posterior import prior_quantiles

        level = check_probability("q", self.q if q is None else q)
        return prior_quantiles(self, new, level, check_count("draws", draws), check_seed(random_seed))

    def __getstate__(self) -> dict[str, Any]:
        # formulaic's encoders cannot be pickled, so a copy encodes its data again.
        state = {option.name: getattr(self, option.name) for option in fields(self)}
        priors = self.priors if isinstance(self.priors, str | None) else dict(self.priors)
        return {**state, "priors": priors, "_design": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        with fitting.data_already_seen():
            self.__post_init__()

    def __repr__(self) -> str:
        priors = self.resolved_priors.describe(self.layout)
        width = max(map(len, priors))
        lines = [f"{name + ':':<11}{fact}" for name, fact in model_facts(self).items()]
        return "\n".join(
            [*lines, "Priors:", *(f"  {name:<{width}} ~ {prior}" for name, prior in priors.items())]
        )
