"""What a fit and a posterior have in common."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_pjsb.api.summary import Summary
from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_count, check_probabilities, check_probability, check_seed
from bayes_pjsb.diagnostics import residuals
from bayes_pjsb.errors import ConvergenceWarning, warn
from bayes_pjsb.estimation import effects, prediction
from bayes_pjsb.estimation.ensemble import Ensemble
from bayes_pjsb.estimation.resampling import copies, is_countable

if TYPE_CHECKING:
    from bayes_pjsb.api.model import Model


class Result(ABC):
    """The methods that `Fit` and `Posterior` share. Tables with a row for each case carry the data's index."""

    model: "Model"

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates; for a posterior, the means."""

    @property
    @abstractmethod
    def bse(self) -> pd.Series:
        """The standard errors; for a posterior, the SDs."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the optimiser reached a verified maximum, or the sampler passed its checks."""

    @abstractmethod
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals for the parameters: columns `lower` and `upper`."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> Summary:
        """Warnings, the model and its estimates."""

    @abstractmethod
    def influence(self, scheme: str = "weights") -> pd.DataFrame:
        """Local influence of each case."""

    @abstractmethod
    def _ensemble(self, seed: int) -> Ensemble:
        """The parameter values that intervals come from."""

    @abstractmethod
    def _centre(self) -> Ensemble:
        """The parameter values that residuals come from."""

    @abstractmethod
    def _refitted_residuals(self, samples: int, rng: np.random.Generator) -> Iterator[Array]:
        """The residuals of samples simulated from the result and fitted again."""

    @property
    def nobs(self) -> float:
        """The number of cases, counting weights."""
        return self.model.nobs

    def _by_case(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=self.model.design.frame.index, copy=False)

    def _levels(self, q: Any) -> list[float]:
        return check_probabilities("q", self.model.q if q is None else q)

    def predict(
        self, new: Any = None, q: Any = None, level: float | None = 0.95, *, random_seed: Any = 0
    ) -> pd.DataFrame:
        """Quantiles of the response, with intervals for them. Those of one result never cross.

        Parameters
        ----------
        new
            Rows to predict for, in any form that `Model` takes; by default the model's own.
        q
            A level or a list of them; by default the model's.
        level
            Of the interval for the quantile. For an interval for a new case, ask for two quantiles.
            None leaves the interval out, which is much faster for a fit with point masses.
        random_seed
            For the draws behind new groups and the intervals of a fit with point masses.

        Returns
        -------
        DataFrame
            Columns `q`, `estimate`, `lower` and `upper`; a row for each case and level, case by case.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> fit.predict({"income": [1000]}, q=[0.1, 0.9]).round(2)
             q  estimate  lower  upper
        0  0.1      0.54   0.52   0.55
        0  0.9      0.76   0.74   0.78
        """
        design, ensemble = self.model.design, self._ensemble(check_seed(random_seed))
        rows, levels = design.encode(new), self._levels(q)
        if level is None:
            table = prediction.quantiles(ensemble.for_estimates(), design, rows, levels, 0.5)
            return table[["q", "estimate"]]
        return prediction.quantiles(ensemble, design, rows, levels, check_probability("level", level))

    def exceedance(
        self, threshold: Any, new: Any = None, level: float = 0.95, *, random_seed: Any = 0
    ) -> pd.DataFrame:
        """P(Y > threshold) for each row, with the columns `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> fit.exceedance(0.7, {"income": [500]}).round(2)
           estimate  lower  upper
        0      0.52   0.43   0.61
        """
        design, ensemble = self.model.design, self._ensemble(check_seed(random_seed))
        return prediction.exceedance(
            ensemble, design, design.encode(new), threshold, check_probability("level", level)
        )

    def marginal_effects(self, q: Any = None, level: float = 0.95, *, random_seed: Any = 0) -> pd.DataFrame:
        """The effect of each variable on the q-quantile, on the response's scale, averaged over the cases.

        A number gets a slope, through all the terms that it is in. A 0/1 variable gets the change from 0
        to 1, and a factor a contrast of each level with its reference. A list of levels adds a column `q`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ income + I(income**2)", pj.datasets.load_engel()).fit()
        >>> list(fit.marginal_effects().index)
        ['income']
        """
        ensemble = self._ensemble(check_seed(random_seed))
        table = effects.marginal_effects(
            ensemble, self.model.design, self._levels(q), check_probability("level", level)
        )
        return table if np.ndim(q) else table.drop(columns="q")

    def _residuals_at(self, rows: Array, rng: np.random.Generator) -> Array:
        return residuals.quantile_residuals(self._centre(), self.model.design, rows, rng)

    def residuals(self, random_seed: Any = 0) -> pd.Series:
        """Quantile residuals, standard normal if the model is right. Only those at a limit are randomised."""
        rng, index = np.random.default_rng(check_seed(random_seed)), self.model.design.frame.index
        return pd.Series(self._residuals_at(np.arange(len(index)), rng), index=index, name="residual")

    def normality_tests(self, bootstrap: int = 0, random_seed: Any = 0) -> pd.DataFrame:
        """Kolmogorov–Smirnov, Shapiro–Wilk, Anderson–Darling and Cramér–von Mises tests of the residuals.

        Parameters
        ----------
        bootstrap
            With 0, the usual p-values, which do not allow for the fit. Otherwise so many samples are
            simulated and refitted (for a posterior, at its MAP), and a column counts those that converged.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> list(pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit().normality_tests().index)
        ['KS', 'SW', 'AD', 'CVM']
        """
        from bayes_pjsb.diagnostics.normality import normality_tests

        design, rng = self.model.design, np.random.default_rng(check_seed(random_seed))
        observed = self._residuals_at(copies(design.weights, len(design.y)), rng)
        simulated = (
            self._refitted_residuals(bootstrap, rng) if check_count("bootstrap", bootstrap, 0) else None
        )
        return normality_tests(observed, simulated)

    def residual_envelope(
        self, samples: int = 199, level: float = 0.95, random_seed: Any = 0
    ) -> pd.DataFrame:
        """The sorted residuals with the band that a right model would give: the numbers of a QQ plot.

        The band comes from `samples` simulated and refitted data sets. With ``samples=0`` it is the exact
        band of a normal sample, which is wider since it does not allow for the fit.

        Returns
        -------
        DataFrame
            Columns `expected`, `residual`, `lower` and `upper`. A row with a whole-number weight is repeated.
        """
        design, rng = self.model.design, np.random.default_rng(check_seed(random_seed))
        tail = (1 - check_probability("level", level)) / 2
        once = not check_count("samples", samples, 0) and not is_countable(design.weights)
        rows = copies(None if once else design.weights, len(design.y))
        observed = self._residuals_at(rows, rng)
        simulated = [np.sort(sample) for sample in self._refitted_residuals(samples, rng)] if samples else []
        if len(simulated) < samples / 2:
            warn(
                f"Only {len(simulated)} of {samples} simulated samples had a fit; the band is rough.",
                ConvergenceWarning,
            )
        if simulated:
            lower, upper = np.quantile(simulated, [tail, 1 - tail], axis=0, method="weibull")
        else:
            lower, upper = residuals.normal_envelope(len(rows), level)
        order = observed.argsort()
        columns = {
            "expected": residuals.normal_positions(len(rows)),
            "residual": observed[order],
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, index=design.frame.index[rows[order]])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reads back. It holds the model's columns of the data."""
        from bayes_pjsb.api.storage import save

        save(self, path)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<{type(self).__name__} of {self.model.formula!r}{state}; see summary()>"
