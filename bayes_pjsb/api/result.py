"""What a fit and a posterior have in common."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.api.summary import Summary
from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import (
    check_choice,
    check_count,
    check_probabilities,
    check_probability,
    check_seed,
    one_or_several,
)
from bayes_pjsb.design.rows import read_groups, read_weights
from bayes_pjsb.diagnostics import residuals
from bayes_pjsb.diagnostics.smooths import smooth_curves
from bayes_pjsb.errors import ConvergenceWarning, DataError, DataWarning, SpecError, warn
from bayes_pjsb.estimation.resampling import copies, is_countable
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.prediction import calibration, predict
from bayes_pjsb.prediction.cases import EFFECTS, read_observed, read_rows
from bayes_pjsb.prediction.effects import Question, marginal_effects
from bayes_pjsb.prediction.ensemble import Ensemble
from bayes_pjsb.prediction.groups import group_effects
from bayes_pjsb.prediction.linear import combinations
from bayes_pjsb.prediction.predictive import Predictive
from bayes_pjsb.prediction.scores import quantile_residuals
from bayes_pjsb.prediction.uncertainty import Method, Uncertainty
from bayes_pjsb.progress import waiting
from bayes_pjsb.tables import as_frame, find_column, select


class Result(ABC):
    """The methods that `Fit` and `Posterior` share. Tables with a row for each case carry the data's index."""

    # The `Model`, which is built on results and so cannot be named here.
    model: Any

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
    def influence(self, scheme: str = "weights", *, by: Any = None) -> pd.DataFrame:
        """Local influence of each case, or of each group."""

    @property
    @abstractmethod
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth."""

    @property
    @abstractmethod
    def _doubts(self) -> Sequence[str]:
        """Warnings about the optimum or the run itself."""

    @cached_property
    @abstractmethod
    def _data_warnings(self) -> list[str]:
        """What the result shows to be amiss with the data or the formula."""

    @cached_property
    @abstractmethod
    def _prior_warnings(self) -> list[str]:
        """Priors that conflict with the data."""

    @abstractmethod
    def _method(self) -> Method:
        """What stands for the estimate and its uncertainty."""

    @abstractmethod
    def _combined(self, matrix: Array, constants: Array, level: float) -> dict[str, Array]:
        """The columns of `lincom` for these combinations of `params`."""

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """What a saved file holds of the result, besides its model."""

    @abstractmethod
    def _refitted_residuals(self, samples: int, rng: np.random.Generator) -> Iterator[Array]:
        """The residuals of samples simulated from the result and fitted again."""

    def _warn(self) -> None:
        kinds = {
            ConvergenceWarning: self._doubts,
            DataWarning: self._data_warnings,
            UserWarning: self._prior_warnings,
        }
        for category, messages in kinds.items():
            for message in messages:
                warn(message, category)

    @property
    def nobs(self) -> float:
        """The number of cases, counting weights."""
        return self.model.nobs  # type: ignore[no-any-return]

    @property
    def _spec(self) -> Specification:
        return self.model._spec  # type: ignore[no-any-return]

    def _by_case(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=self._spec.design.frame.index, copy=False)

    def _uncertainty(self, level: float | None, random_seed: Any = 0) -> Uncertainty:
        checked = None if level is None else check_probability("level", level)
        return Uncertainty(self._method(), checked, check_seed(random_seed))

    def _centre(self) -> Ensemble:
        return self._uncertainty(None).centre

    def _is_own_table(self, table: pd.DataFrame) -> bool:
        """Whether these are the rows of the model's data: the same index and response, whatever the covariates."""
        data = self.model.data
        if not table.index.equals(data.index):
            return False
        design = self._spec.design
        response = design.formula.response.columns(data.columns)
        names = response if set(response) <= set(table.columns) else design.covariates or response
        return all(name in table and table[name].equals(data[name]) for name in names)

    def _weights(self, *tables: pd.DataFrame) -> Array:
        """The weight of each given row, or of each pair of rows across several tables. A missing weight is zero.

        It comes from the model's column of weights, or from its array of them if these are its own rows.
        Rows that have neither count once.
        """
        weights = self.model.weights
        found = []
        for table in tables:
            if isinstance(weights, str):
                if find_column(weights, table.columns) in table:
                    found.append(np.nan_to_num(read_weights(weights, table)))
            elif weights is not None and self._is_own_table(table):
                found.append(np.nan_to_num(read_weights(weights, self.model.data)))
        if not found:
            return np.ones(len(tables[0]))
        if not all(np.array_equal(each, found[0]) for each in found):
            raise DataError(
                f"A pair of rows has one weight, but the sides differ in {weights!r}. Give them the same weights, "
                "or average the contrasts of the pairs yourself."
            )
        if not found[0].any():
            raise DataError("None of the given rows has a weight above zero. Give some a positive weight.")
        return np.asarray(found[0])

    def lincom(self, combination: Any, level: float = 0.95) -> pd.DataFrame:
        """A linear combination of the parameters, written with the names of `params`; or each of a list of them.

        Returns
        -------
        DataFrame
            A row for each: `estimate`, `bse`, `lower` and `upper`. A fit adds the `pvalue` for zero. A posterior
            gives its mean and SD, and adds `p_positive`, the probability that it is above zero.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> fit.lincom("0.693 * beta[log(income)]").round(3)
                                   estimate   bse  lower  upper  pvalue
        0.693 * beta[log(income)]     -0.27  0.04 -0.349 -0.191     0.0
        """
        texts, matrix, constants = combinations(combination, self._spec.layout.reported_names)
        return pd.DataFrame(self._combined(matrix, constants, check_probability("level", level)), index=texts)

    def predict(
        self,
        new: Any = None,
        q: Any = None,
        level: float | None = 0.95,
        *,
        effects: str = "fitted",
        random_seed: Any = 0,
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
        effects
            What stands for the group effects. "fitted": a known group has its own, and an unknown label is taken
            as "marginal", with a warning. "marginal": a new case in a new group, with the effects integrated out.
            "zero": a typical group. "drawn": as "fitted", but for an unknown label the estimate is the median over
            its unknown effect, and the interval spans groups. "marginal" and "zero" need no grouping column.
        random_seed
            For ``effects="drawn"``.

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
        spec, uncertainty = self._spec, self._uncertainty(level, random_seed)
        levels = check_probabilities("q", spec.family.q if q is None else q)
        return predict.quantiles(spec, uncertainty, read_rows(self._spec, new, effects), levels)

    def predict_mean(
        self, new: Any = None, level: float | None = 0.95, *, effects: str = "fitted", random_seed: Any = 0
    ) -> pd.DataFrame:
        """The mean of the response for each row: `estimate`, `lower` and `upper`. The arguments are as for `predict`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> fit.predict_mean({"income": [1000]}).round(2)
           estimate  lower  upper
        0      0.65   0.63   0.66
        """
        return predict.means(
            self._spec, self._uncertainty(level, random_seed), read_rows(self._spec, new, effects)
        )

    def distribution(self, new: Any = None, *, effects: str = "fitted") -> Predictive:
        """The distribution of each row's response: at the estimate for a fit, averaged over a posterior's draws.

        `new` and `effects` are as for `predict`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> print(fit.distribution({"income": [500, 2000]}).cdf(0.7).round(2))
        [0.48 0.88]
        """
        spec, table = self._spec, None if new is None else as_frame(new)
        rows = read_rows(self._spec, table, effects)
        observation = partial(
            spec.design.response_encoder.observation,
            spec.design.frame if table is None else table[rows.complete],
        )
        return Predictive(spec, self._centre(), rows, observation)

    def exceedance(
        self,
        threshold: Any,
        new: Any = None,
        level: float | None = 0.95,
        *,
        effects: str = "fitted",
        random_seed: Any = 0,
    ) -> pd.DataFrame:
        """P(Y > threshold) for each row, with the columns `estimate`, `lower` and `upper`.

        The other arguments are as for `predict`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> fit.exceedance(0.7, {"income": [500]}).round(2)
           estimate  lower  upper
        0      0.52   0.43   0.61
        """
        uncertainty = self._uncertainty(level, random_seed)
        return predict.exceedance(self._spec, uncertainty, read_rows(self._spec, new, effects), threshold)

    def contrast(
        self,
        a: Any,
        b: Any,
        q: Any = None,
        of: str = "quantile",
        *,
        versus: tuple[Any, Any] | None = None,
        average: bool = False,
        level: float | None = 0.95,
        effects: str = "fitted",
        random_seed: Any = 0,
    ) -> pd.DataFrame:
        """The quantile or the mean for the rows of `a`, less that for the rows of `b`, in the response's units.

        Parameters
        ----------
        a, b
            Rows in any form that `predict` takes, paired in order. A single row is paired with all the others.
        q, of
            The level, as for `predict`; or ``of="mean"``. A list of levels adds a column `q`.
        versus
            A second pair (c, d), for the difference of two contrasts: (a − b) − (c − d).
        average
            Give one row, the mean over the pairs, with their weights as in `marginal_effects`.
        level, effects, random_seed
            As for `predict`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> fit.contrast({"income": [2000]}, {"income": [500]}).round(2)
           estimate  lower  upper
        0     -0.12  -0.16  -0.09
        """
        if versus is not None and not (isinstance(versus, tuple | list) and len(versus) == 2):
            raise SpecError("versus must be a second pair of sets of rows, (c, d), for (a − b) − (c − d).")
        uncertainty = self._uncertainty(level, random_seed)
        asked = predict.quantities(self._spec, of, q)
        effects = check_choice("effects", effects, EFFECTS)
        sides = predict.read_sides((a, b, *(versus or ())))
        weights = None
        if average:
            pairs = max(map(len, sides))
            weights = self._weights(*(side for side in sides if len(side) == pairs))
            sides = [side[weights > 0] if len(side) == pairs else side for side in sides]
            weights = weights[weights > 0]
        return predict.contrast(self._spec, uncertainty, sides, effects, asked, weights, bool(np.ndim(q)))

    def marginal_effects(
        self,
        q: Any = None,
        level: float | None = 0.95,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        new: Any = None,
        of: str = "quantile",
        variables: Any = None,
        versus: Any = None,
        effects: str = "fitted",
        random_seed: Any = 0,
    ) -> pd.DataFrame:
        """The effect of each variable on the q-quantile, on the response's scale, averaged over the cases.

        A number gets a slope, through all the terms that it is in. A 0/1 variable gets the change from 0
        to 1, and a factor a contrast of each level with its reference. A quantile has no stable slope beside a point
        mass, so a number in the boundary part gets the difference over a quarter of its SD each way, per unit.

        Parameters
        ----------
        q, of
            The level, as for `predict`; or ``of="mean"``. A list of levels adds a column `q`.
        by
            A column or several, for the effects within each of their levels.
        at
            A dict of values that the variables are set to in every row. A list of values adds a column. The limit is
            1,000 combinations, and 5,000 with the levels of `by`.
        new
            The rows to average over; by default the model's. They count by the model's column of weights, if they
            have it. Weights that were given as an array apply to the model's own table only.
        variables
            A variable or several; by default all.
        versus
            A level of `by`, or a value of `at`. Each other's effect is then given less the effect at this one.
        level, effects, random_seed
            As for `predict`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ income + I(income**2)", pj.datasets.load_engel()).fit()
        >>> list(fit.marginal_effects().index)
        ['income']
        """
        spec, uncertainty = self._spec, self._uncertainty(level, random_seed)
        if new is not None:
            table = as_frame(new)
            counts = self._weights(table)
            table = table[counts > 0]
            counts = counts[counts > 0]
        else:
            table = spec.design.frame if by is None else self._columns(by, spec.design.frame)
            counts = spec.design.counts
        question = Question(by, at, variables, versus, effects)
        found = marginal_effects(spec, uncertainty, table, counts, predict.quantities(spec, of, q), question)
        return found if np.ndim(q) else found.drop(columns="q")

    def _columns(self, names: Any, table: pd.DataFrame) -> pd.DataFrame:
        """The table of the model's rows, with these columns of the data too."""
        lacking = [name for name in one_or_several("by", names) if name not in table]
        kept = self._spec.design.kept
        return table.assign(
            **{name: column.array[kept] for name, column in select(self.model.data, lacking).items()}
        )

    def _groups(self, by: Any) -> tuple[Array, pd.Index]:
        """Each row's position among the groups of a column or several, and their labels."""
        names = next(
            ([*block.term.by] for block in self._spec.layout.groups if by == ":".join(block.term.by)), by
        )
        return read_groups(self._columns(names, self._spec.design.frame), one_or_several("by", names))

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's effects, on the scale of its coefficients: `estimate`, `lower` and `upper`.

        A posterior gives medians. A fit gives the modes given the data, with intervals that allow for the
        uncertainty of its parameters.
        """
        return group_effects(self._spec, self._uncertainty(check_probability("level", level)))

    def smooth_curves(self, level: float = 0.95) -> pd.DataFrame:
        """Each smooth at 100 points over its variable's range: `smooth`, `x`, `estimate`, `lower` and `upper`.

        A curve is on the scale of its predictor, has its straight part, and averages zero over its cases. That of
        a numeric `by` is per unit of it. The intervals are pointwise.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> pj.Model("share ~ s(log(income))", pj.datasets.load_engel()).fit().smooth_curves().shape
        (100, 5)
        """
        return smooth_curves(self._spec, self._uncertainty(check_probability("level", level)))

    def _residuals_at(self, rows: Array, rng: np.random.Generator) -> Array:
        """Residuals whose distribution can be tested.

        Estimated group effects take up some of each residual. Given a draw of them instead, the residuals of a
        right model are independent and standard normal (Waagepetersen, 2006).
        """
        point = self._method().one_draw(rng) if self._spec.layout.groups else self._centre()
        return quantile_residuals(point, read_observed(self._spec)[1], rng, rows)

    def residuals(self, random_seed: Any = 0, *, new: Any = None, effects: str = "fitted") -> pd.Series:
        """Quantile residuals, standard normal if the model is right. For `new` cases they are z-scores.

        Those of a case at a point mass, and of a rounded or censored one, are randomised within its range.
        `effects` is as for `predict`. Given their own fitted effects, the residuals of small groups are too small.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> fit.residuals(new={"income": [1000], "share": [0.8]}).round(1).tolist()
        [1.7]
        """
        rng = np.random.default_rng(check_seed(random_seed))
        rows, observed = read_observed(self._spec, new, effects)
        values = quantile_residuals(self._centre(), observed, rng)
        return pd.Series(rows.filled(values), index=rows.index, name="residual")

    def calibration(
        self,
        q: Any = calibration.LEVELS,
        by: str | None = None,
        new: Any = None,
        *,
        bands: Any = 4,
        level: float = 0.95,
        effects: str = "fitted",
    ) -> pd.DataFrame:
        """The share of cases below their predicted q-quantile, which is q if the model is right.

        A case at a point mass, rounded or censored counts by the share of its probability that lies below q.

        Parameters
        ----------
        q
            A level or several.
        by
            Any column of the data, for the shares within each of its levels or bands.
        new
            Cases with their responses, and with their weights as in `marginal_effects`. By default the
            model's own, to which it was fitted: these lie closer to q than the interval allows for.
        bands
            How many bands of equal size a number is cut into, if it has more values than that; or their edges.
        level
            Of Wilson's interval for the share. It allows for the likeness of cases in one new group, and for the
            clusters of a fit's own rows, but not for the uncertainty of the parameters.
        effects
            As for `predict`.

        Returns
        -------
        DataFrame
            Any `by` as an ordered categorical, then `q`, `observed`, `lower`, `upper` and `cases`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> fit.calibration(q=[0.1, 0.9]).round(2)
             q  observed  lower  upper  cases
        0  0.1      0.11   0.08   0.16    235
        1  0.9      0.91   0.86   0.94    235
        """
        levels, level = check_probabilities("q", q), check_probability("level", level)
        if not isinstance(by, str | None):
            raise SpecError(f"by must be the name of one column, not {by!r}. Combine several into one first.")
        table = self.model.data[self._spec.design.kept] if new is None else as_frame(new)
        rows, observed = read_observed(self._spec, None if new is None else table, effects)
        weights = self._spec.design.counts if new is None else self._weights(table)[rows.complete]
        used = weights > 0
        if not used.any():
            raise DataError(
                "None of the new rows has a response, every covariate and a weight above zero. Fill them in."
            )
        below = calibration.shares_below(self._centre(), observed, levels)[:, used]
        table, weights = table[rows.complete][used], weights[used]
        clusters = getattr(self, "_clusters", None) if new is None else None
        if clusters is None:
            clusters = calibration.new_groups(rows.cases, table)
        banded = None if by is None else calibration.in_bands(select(table, [by])[by], weights, bands)
        return calibration.calibration_table(below, levels, weights, clusters, banded, level)

    @waiting("Testing the residuals")
    def normality_tests(self, bootstrap: int = 0, random_seed: Any = 0) -> pd.DataFrame:
        """Kolmogorov–Smirnov, Shapiro–Wilk, Anderson–Darling and Cramér–von Mises tests of the residuals.

        With group effects they are those given one draw of the effects, since estimated ones make them too small.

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

        design, rng = self._spec.design, np.random.default_rng(check_seed(random_seed))
        observed = self._residuals_at(copies(design.weights, len(design.y)), rng)
        simulated = (
            self._refitted_residuals(bootstrap, rng) if check_count("bootstrap", bootstrap, 0) else None
        )
        return normality_tests(observed, simulated)

    @waiting("Finding the band")
    def residual_envelope(
        self, samples: int = 199, level: float = 0.95, random_seed: Any = 0
    ) -> pd.DataFrame:
        """The sorted residuals with the band that a right model would give: the numbers of a QQ plot.

        The band comes from `samples` simulated and refitted data sets. With ``samples=0`` it is the exact
        band of a normal sample, which is wider since it does not allow for the fit. Group effects are drawn, as in
        `normality_tests`.

        Returns
        -------
        DataFrame
            Columns `expected`, `residual`, `lower` and `upper`. A row with a whole-number weight is repeated.
        """
        level = check_probability("level", level)
        rows, observed, simulated = self._residual_samples(samples, random_seed)
        table = residuals.envelope(observed, simulated, level)
        return table.set_axis(self._spec.design.frame.index[rows[table.index]])

    def _residual_samples(self, samples: int, random_seed: Any) -> tuple[Array, Array, Array]:
        """Each case's row and its residual, and a row of residuals for each simulated sample that had a fit."""
        design, rng = self._spec.design, np.random.default_rng(check_seed(random_seed))
        once = not check_count("samples", samples, 0) and not is_countable(design.weights)
        rows = copies(None if once else design.weights, len(design.y))
        observed = self._residuals_at(rows, rng)
        simulated = list(self._refitted_residuals(samples, rng)) if samples else []
        if len(simulated) < samples / 2:
            warn(
                f"Only {len(simulated)} of {samples} simulated samples had a fit; the band is rough.",
                ConvergenceWarning,
            )
        return rows, observed, np.reshape(simulated, (len(simulated), len(rows)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reads back. It holds the model's columns of the data."""
        from bayes_pjsb.storage.saving import save

        save(path, self.model._arguments(), self._spec, self._record())

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<{type(self).__name__} of {self.model.formula!r}{state}; see summary()>"
