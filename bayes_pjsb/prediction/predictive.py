"""The distribution of each row's response, in the manner of SciPy's frozen ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.design.response import Recording, Response
from bayes_pjsb.errors import DataError, SpecError
from bayes_pjsb.estimation.specification import Specification
from bayes_pjsb.family.moments import integrate, log_levels
from bayes_pjsb.family.observed import Kind
from bayes_pjsb.prediction.cases import Rows
from bayes_pjsb.prediction.ensemble import Ensemble
from bayes_pjsb.prediction.mixture import Mixture
from bayes_pjsb.prediction.predict import to_response

_CELLS = 400_000
_MOST_CLASSES = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """What `distribution()` returns: the distribution of each row's response, on the response's own scale.

    For a fit it is that at the estimate, and for a posterior the average over the draws. The methods return
    arrays whose last axis runs over the rows, with NaN for a row that lacks a covariate. An argument is one
    number, one for each row, or a column such as ``[[0.1], [0.9]]`` for several at every row.

    For a rounded or censored response all methods describe the underlying continuous one, except `pmf`,
    `logpmf`, `class_probabilities` and `rvs`.

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
    >>> print(fit.distribution({"income": [500, 2000]}).ppf([[0.1], [0.9]]).round(2))
    [[0.6  0.47]
     [0.81 0.71]]
    """

    _spec: Specification
    _ensemble: Ensemble
    _rows: Rows
    # New rows need their censoring thresholds only for some questions.
    _recording: Callable[[], Recording]

    @property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        return self._rows.index

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"<The distribution of {self._spec.design.response_name!r} for {len(self):,} rows>"

    @np.errstate(all="ignore")
    def _apply(
        self, function: Callable[[Mixture, Array, slice], Array], argument: ArrayLike, depth: int = 1
    ) -> Array:
        """A function of some cases' mixture, their arguments (values by cases) and their place, for all rows."""
        try:
            given = np.asarray(argument, dtype=float)
            shape = np.broadcast_shapes(given.shape, (len(self),))
        except (TypeError, ValueError):
            raise SpecError(
                f"Pass one number, one for each of the {len(self):,} rows, or a column such as [[0.1], [0.9]]."
            ) from None
        values = np.broadcast_to(given, shape).reshape(-1 if len(self) else 1, len(self))[
            :, self._rows.complete
        ]
        found, cases = np.empty(values.shape), self._rows.cases
        for run in self._ensemble.runs(cases, _CELLS // (depth * max(len(values), 1))):
            mixture = self._ensemble.mixture(cases.take(run), integrate=True).pooled()
            components = 1 if mixture.weights is None else len(mixture.weights)
            for some in chunks(len(values), _CELLS // (depth * components * (run.stop - run.start))):
                found[some, run] = function(mixture, values[some, run], run)
        return self._rows.filled(np.where(np.isnan(values), np.nan, found)).reshape(shape)

    def _log_likelihood(self, mixture: Mixture, response: Response) -> Array:
        family = self._spec.family
        value = mixture.log_likelihood(response.on_link(family)) + response.log_jacobian(
            family, self._spec.design.bounds
        )
        return np.asarray(value)

    def _within(self, y: Array) -> tuple[Array, Array]:
        """Which values are within the bounds, and the values with a harmless one for the others."""
        low, high = self._spec.design.bounds
        inside = (y >= low) & (y <= high)
        return inside, np.where(inside, y, (low + high) / 2)

    def logpdf(self, y: ArrayLike) -> Array:
        """The log density; at a point mass, the log probability."""

        def of(mixture: Mixture, y: Array, _: slice) -> Array:
            inside, y = self._within(y)
            return np.where(
                inside,
                self._log_likelihood(mixture, Recording(self._spec.design.bounds).response(y)),
                -np.inf,
            )

        return self._apply(of, y)

    def pdf(self, y: ArrayLike) -> Array:
        """The density; at a point mass, the probability."""
        return np.asarray(np.exp(self.logpdf(y)))

    def logpmf(self, y: ArrayLike) -> Array:
        """The log probability that a value is recorded as y: that of its class, its censored tail or its point mass."""
        recording = self._recording()

        def of(mixture: Mixture, y: Array, run: slice) -> Array:
            (inside, y), rule = self._within(y), recording.take(run)
            response, recorded = rule.response(y), np.abs(rule.record(y) - y) <= 1e-3 * (rule.resolution or 0)
            return np.where(
                inside & recorded & ~response.where(Kind.EXACT),
                self._log_likelihood(mixture, response),
                -np.inf,
            )

        return self._apply(of, y)

    def pmf(self, y: ArrayLike) -> Array:
        """The probability that a value is recorded as y."""
        return np.asarray(np.exp(self.logpmf(y)))

    def class_probabilities(self) -> pd.DataFrame:
        """For a rounded response, the probability of each recorded value: a column for each."""
        recording = self._recording()
        if recording.resolution is None or np.ptp(recording.bounds) / recording.resolution > _MOST_CLASSES:
            raise SpecError(
                f"Classes need a model whose resolution= gives at most {_MOST_CLASSES:,} of them. Use pmf or cdf."
            )
        classes = recording.classes()
        return pd.DataFrame(self.pmf(classes[:, None]).T, index=self.index, columns=classes)

    def _log_tail(self, y: ArrayLike, side: int) -> Array:
        def of(mixture: Mixture, y: Array, _: slice) -> Array:
            unit = self._spec.design.recording.to_unit(y)
            tail = mixture.log_tails(self._spec.family.to_link(unit))[side]
            return np.where(unit < 0, (-np.inf, 0.0)[side], np.where(unit >= 1, (0.0, -np.inf)[side], tail))

        return self._apply(of, y)

    def logcdf(self, y: ArrayLike) -> Array:
        """Log of P(Y ≤ y)."""
        return self._log_tail(y, 0)

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y ≤ y)."""
        return np.asarray(np.exp(self.logcdf(y)))

    def logsf(self, y: ArrayLike) -> Array:
        """Log of P(Y > y)."""
        return self._log_tail(y, 1)

    def sf(self, y: ArrayLike) -> Array:
        """P(Y > y)."""
        return np.asarray(np.exp(self.logsf(y)))

    def ppf(self, p: ArrayLike) -> Array:
        """The quantile at the level p."""

        def of(mixture: Mixture, p: Array, _: slice) -> Array:
            if ((p < 0) | (p > 1)).any():
                raise SpecError(
                    f"A quantile's level must lie between 0 and 1, not {p[(p < 0) | (p > 1)][0]:g}."
                )
            u = mixture.ppf_of_log(np.log(np.where((p > 0) & (p < 1), p, 0.5)))
            return to_response(self._spec, np.where(p == 0, -np.inf, np.where(p == 1, np.inf, u)))

        return self._apply(of, p)

    def median(self) -> Array:
        """The quantile at one half."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The central range that holds a new case with this probability."""
        level = np.asarray(confidence, dtype=float)
        if ((level < 0) | (level > 1)).any():
            raise SpecError(f"confidence must lie between 0 and 1, not {level}.")
        return self.ppf((1 - level) / 2), self.ppf((1 + level) / 2)

    def mean(self) -> Array:
        """The mean."""
        return self._spec.design.recording.from_unit(
            self._apply(lambda mixture, *_: mixture.moment(), 0.0, depth=4)
        )

    def var(self) -> Array:
        """The variance."""
        unit = self._apply(lambda mixture, *_: mixture.moment(mixture.moment(), 2), 0.0, depth=4)
        return np.asarray(np.ptp(self._spec.design.bounds) ** 2 * unit)

    def std(self) -> Array:
        """The standard deviation."""
        return np.asarray(np.sqrt(self.var()))

    def crps(self, y: ArrayLike) -> Array:
        """The continuous ranked probability score of the value y, in the response's units: lower is better."""
        return self._crps(y, Recording(self._spec.design.bounds))

    def _crps(self, y: ArrayLike, recording: Recording) -> Array:
        """Of the distribution that is cut at the recording's thresholds."""
        family, (low, high) = self._spec.family, self._spec.design.bounds
        levels = log_levels(family.log_concave)

        def of(mixture: Mixture, values: Array, run: slice) -> Array:
            rule = replace(recording.take(run), resolution=None)
            least, most = (rule.to_unit(rule.record(np.full(values.shape[1], end))) for end in (low, high))
            breaks = family.from_link(mixture.interior_ppf_of_log(levels))
            breaks = np.vstack([breaks, least, most]) if rule.coarsens else breaks

            def score(unit: Array) -> Array:
                # ∫ (F(z) − [z ≥ y])² dz, whose integrand is 1 from a limit to a value beyond it.
                inner = integrate(
                    lambda z: (
                        (mixture.cdf(family.to_link(z)) - (z >= unit)) ** 2 * ((z >= least) & (z <= most))
                    ),
                    np.vstack([breaks, unit.clip(0, 1)]),
                )
                return np.asarray(inner + np.abs(unit - unit.clip(0, 1)))

            return np.array([(high - low) * score(unit) for unit in (values - low) / (high - low)])

        return self._apply(of, y, depth=2 * len(levels))

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Any = None, *, recorded: bool = True
    ) -> Array:
        """Random draws: one for each row, or `size` of them on first axes of their own.

        They are rounded or censored as the data were, unless `recorded` is false. The rows of one draw share one of
        a posterior's draws, and each row in a new group gets effects of its own.
        """
        rng, ensemble, cases = np.random.default_rng(random_state), self._ensemble, self._rows.cases
        shape = () if size is None else tuple(np.atleast_1d(size))
        recording = self._recording() if recorded else Recording(self._spec.design.bounds)
        values = np.empty((int(np.prod(shape)), len(cases)))
        widest = max([1, *(draws.effects[0].size for draws in ensemble.groups.values())])
        for some in chunks(len(values), _CELLS // widest):
            points = rng.integers(len(ensemble.theta), size=some.stop - some.start)
            chosen = ensemble.take(points)
            for run in chunks(len(cases), _CELLS // len(points)):
                means, sds = chosen.inputs(cases.take(run), integrate=True)
                predictors = means | {name: rng.normal(means[name], sd) for name, sd in sds.items()}
                with np.errstate(all="ignore"):
                    drawn = self._spec.family.distribution(predictors).draw(rng, values[some, run].shape)
                values[some, run] = recording.take(run).record(recording.values(drawn, self._spec.family))
        return self._rows.filled(values).reshape(*shape, len(self))

    @property
    def parameters(self) -> pd.DataFrame:
        """Each row's `psi`, `delta` and `alpha`, and any `p_zero` and `p_one`.

        For a posterior they are medians over the draws. A new group's effects are at zero.
        """
        cases, family = self._rows.cases, self._spec.family
        masses = {f"p_{each.name}": each.mass for each in family.parameters if each.mass is not None}
        values = np.empty((3 + len(masses), len(cases)))
        for run in self._ensemble.runs(cases):
            found = family.distribution(self._ensemble.inputs(cases.take(run), integrate=True).means)
            columns = [
                to_response(self._spec, found.continuous.eta),
                found.continuous.delta,
                found.continuous.alpha,
            ]
            columns += [np.exp(found.log_mass(kind)) for kind in masses.values()]
            values[:, run] = np.median(np.broadcast_arrays(*columns), axis=1)
        return pd.DataFrame(
            self._rows.filled(values).T, index=self.index, columns=["psi", "delta", "alpha", *masses]
        )

    def _log_score(self, response: Response) -> Array:
        """The log-likelihood of what was observed of the complete rows."""
        if len(response.lower) != len(self._rows.cases):
            raise DataError("The responses do not match the rows. Give each complete row one.")
        return self._apply(lambda mixture, _, run: self._log_likelihood(mixture, response.take(run)), 0.0)
