"""A maximum likelihood or MAP fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.api import routes
from bayes_pjsb.api.result import Result
from bayes_pjsb.api.summary import Summary
from bayes_pjsb.api.wording import group_notes, integration, model_facts, reading_notes
from bayes_pjsb.arrays import Array, read_only
from bayes_pjsb.checks import check_choice, check_probability
from bayes_pjsb.diagnostics import cautions
from bayes_pjsb.diagnostics.basis_size import small_bases
from bayes_pjsb.diagnostics.deletion import DELETIONS, without_cases
from bayes_pjsb.diagnostics.hypotheses import WaldTest, wald
from bayes_pjsb.diagnostics.influence import SCHEMES, group_influence, local_influence
from bayes_pjsb.diagnostics.residuals import refitted_residuals
from bayes_pjsb.diagnostics.smooths import smooth_table
from bayes_pjsb.diagnostics.terms import term_tests
from bayes_pjsb.errors import (
    ConvergenceWarning,
    DataError,
    SpecError,
    by_method,
    count,
    first,
    warn,
)
from bayes_pjsb.estimation.covariance import standard_errors, weighted_scores
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.fitting import maximised_problem
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.profile import Profile, profile_intervals
from bayes_pjsb.prediction.delta import DeltaMethod
from bayes_pjsb.prediction.linear import restrictions
from bayes_pjsb.prediction.uncertainty import Method
from bayes_pjsb.tables import find_rows

_SINGULAR = (
    "the sandwich covariance is singular for them: there are too few clusters, or a coefficient rests on one "
    'cluster or case. Test fewer at once, or fit with cov="observed".'
)
_ERRORS = {"observed": "from the observed information", "robust": "robust", "cluster": "clustered"}


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The result of `Model.fit` or `Model.find_MAP`. If it did not converge, all its inference is NaN.

    Attributes
    ----------
    model : Model
        What was fitted.
    method : str
        "ml", "map" or "find_map".
    llf : float
        The log-likelihood, without the priors, on the response's own scale. With group effects it is the
        marginal one, and with smooths it leaves out their penalty.
    failure : str
        Why it did not converge and what to do; empty if it did.

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
    >>> fit.converged, fit.nobs
    (True, 235)
    """

    model: Any
    method: str
    _estimate: Estimate
    cov: str = "observed"
    _clusters: Array | None = None

    @cached_property
    def _problem(self) -> Problem:
        """What was maximised."""
        return maximised_problem(routes.problem_for(self._spec, self.method), self._estimate)

    def _with_covariance(self, cov: str, clusters: Array | None) -> "Fit":
        if cov == "observed":
            return self
        return replace(
            self, _estimate=self._estimate.robust(self._problem, clusters), cov=cov, _clusters=clusters
        )

    def _by_parameter(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._spec.layout.reported_names, name=name, copy=True)

    @property
    def theta(self) -> Array:
        """The values of `params` as an array that cannot be written to."""
        return read_only(self._estimate.approximation.reported()[0])

    @property
    def llf(self) -> float:
        return self._estimate.llf

    @property
    def failure(self) -> str:
        return self._estimate.failure

    @property
    def maxima(self) -> int:
        """How many different maxima the starts reached."""
        return self._estimate.maxima

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def uses_priors(self) -> bool:
        """Whether any prior that is not flat moved the estimate."""
        return self.method != "ml" and not self._spec.flat_priors

    @property
    def _doubts(self) -> tuple[str, ...]:
        """About the optimum itself."""
        if self.failure:
            return (f"The fit did not converge. {self.failure}",)
        if self.maxima > 1:
            return (
                f"The starts disagree: they reached {self.maxima} different maxima, and this is the highest. "
                "A higher one may exist. Compare with a simpler model, or with a posterior.",
            )
        if (error := self._estimate.quadrature_error) > 0.1:
            return (
                f"The integral over the group effects is rough: its last refinement moved the estimates by {error:.1f} "
                f"standard errors. Check them with {by_method('nuts')}.",
            )
        return ()

    @cached_property
    def _data_warnings(self) -> list[str]:
        if self.failure:
            return []
        bases = small_bases(self._spec, self._estimate, self._clusters)
        return cautions.coarse_grid(self._spec, self._estimate.theta) + bases

    @cached_property
    def _prior_warnings(self) -> list[str]:
        return cautions.intercept_conflicts(self._spec) if self.uses_priors else []

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the summary says first."""
        return (*self._doubts, *self._data_warnings, *self._prior_warnings)

    @property
    def params(self) -> pd.Series:
        return self._by_parameter(self.theta, "estimate")

    @property
    def bse(self) -> pd.Series:
        return self._by_parameter(standard_errors(self._estimate.approximation.reported()[1]), "bse")

    @property
    def _statistics(self) -> pd.Series:
        # An SD cannot be below zero, so Wald's test does not hold for it.
        plain = self._spec.layout.names
        return (self.params[plain] / self.bse[plain]).reindex(self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Of two-sided Wald tests that each coefficient is zero. For a group SD, use `lr_test`."""
        approximation = self._estimate.approximation
        plain = len(self._spec.layout.names)
        pvalues = np.full(len(self.theta), np.nan)
        pvalues[:plain] = approximation.errors(np.eye(plain)).pvalues(approximation.theta[:plain])
        return self._by_parameter(pvalues, "pvalue")

    @property
    def edf(self) -> float:
        """The number of parameters, with each smooth counted by its effective degrees of freedom."""
        return self._estimate.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, with `edf` parameters: lower is better."""
        return np.nan if self.failure else -2 * self.llf + 2 * self.edf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `edf` parameters: lower is better."""
        return np.nan if self.failure else -2 * self.llf + float(np.log(self.nobs)) * self.edf

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth, with its straight part.

        `edf` is 1 for a straight line. `pvalue` is that of an approximate test that the variable has no effect.
        `smoothness` and `k` are the λ and the size of the basis that ``s(x, smoothness=…, k=…)`` would fix.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> list(pj.Model("share ~ s(log(income))", pj.datasets.load_engel()).fit().smooths.index)
        ['beta[s(log(income))]']
        """
        return smooth_table(self._spec, self._estimate)

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's gradient of the log-likelihood, times its weight."""
        self._require_independent_cases("A score for each row")
        scores = weighted_scores(self._problem, self._estimate.theta)
        return self._by_case(dict(zip(self._spec.layout.names, scores, strict=False)))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        names, root = self._spec.layout.reported_names, self._estimate.approximation.reported()[1]
        return pd.DataFrame(root @ root.T, index=names, columns=names)

    def _require_maximum(self, purpose: str) -> None:
        if self.failure:
            raise SpecError(f"{purpose} needs a fit that converged, and this one did not. {self.failure}")

    def _require_independent_cases(self, purpose: str) -> None:
        for block in self._spec.layout.groups:
            raise SpecError(
                f"{purpose} needs independent rows, and those of a group are not. Use "
                f"influence(by={':'.join(block.term.by)!r}) for whole groups, or drop_cases() for chosen rows."
            )

    def conf_int(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Intervals for the parameters: columns `lower` and `upper`.

        Parameters
        ----------
        method
            "wald", or "profile" for likelihood-ratio intervals. An end is infinite where the profile is flat.
            A group SD and a correlation keep their Wald intervals, which are formed on the log and Fisher's scale.
        """
        ends = self._estimate.approximation.intervals(check_probability("level", level))
        if check_choice("method", method, ("wald", "profile")) == "profile" and self.converged:
            if self.cov != "observed":
                raise SpecError(
                    f'A profile trusts the likelihood, which cov="{self.cov}" does not. Use method="wald".'
                )
            ends[: len(self._spec.layout.names)] = profile_intervals(self._problem, self._estimate, level)
        return pd.DataFrame(ends, index=self._spec.layout.reported_names, columns=["lower", "upper"])

    def _require_coefficients(self, matrix: Array) -> Array:
        """The columns of a matrix over `params` that concern coefficients, which must be all that it uses."""
        plain = len(self._spec.layout.names)
        if (used := matrix[:, plain:].any(axis=0)).any():
            raise SpecError(
                f"The estimate of {first(self.params.index[plain:][used])} is far from normal near its limits. Use "
                "conf_int for its interval, and lr_test to test it."
            )
        return matrix[:, :plain]

    def _combined(self, matrix: Array, constants: Array, level: float) -> dict[str, Array]:
        self._require_maximum("A linear combination")
        matrix = self._require_coefficients(matrix)
        approximation = self._estimate.approximation
        value = matrix @ approximation.theta[: matrix.shape[1]] + constants
        errors = approximation.errors(matrix)
        ends = {"lower": value - errors.reach(level), "upper": value + errors.reach(level)}
        return {"estimate": value, "bse": errors.bse, **ends, "pvalue": errors.pvalues(value)}

    def wald_test(self, hypothesis: Any) -> WaldTest:
        """Wald's joint test of linear equations in the coefficients, under the fit's covariance.

        Parameters
        ----------
        hypothesis
            Equations in the names of `params`, separated by commas or in a list. One without "=" is set to zero.

        Returns
        -------
        WaldTest
            `statistic`, `pvalue` and `df`. The p-value is from χ²; for G clusters it is that of the statistic over
            `df` in F(df, G − 1).

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income) | log(income)", pj.datasets.load_engel()).fit(cov="robust")
        >>> fit.wald_test("beta[log(income)] = -0.4, nu[log(income)] = 0")
        Wald test: statistic = 0.289, df = 2, pvalue = 0.8655
        """
        self._require_maximum("Wald's test")
        matrix, constants = restrictions(hypothesis, self._spec.layout.reported_names)
        matrix, estimate = self._require_coefficients(matrix), self._estimate
        theta, root, model_root = (
            matrix @ each[: matrix.shape[1]]
            for each in (estimate.theta, estimate.approximation.root, estimate.root)
        )
        test = wald(theta + constants, root, model_root, estimate.df)
        if np.isnan(test.statistic):
            raise SpecError(f"Cannot test {count(test.df, 'equation')}, because {_SINGULAR}")
        return test

    def wald_test_terms(self) -> pd.DataFrame:
        """`wald_test` of all the coefficients of each term, in each part: `statistic`, `df` and `pvalue`.

        A term that is also in an interaction is tested where the other variables of that are zero or at their
        reference level. A smooth has the approximate test of `smooths`. For group effects, use `lr_test`.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ poly(log(income), 3)", pj.datasets.load_engel()).fit()
        >>> fit.wald_test_terms()["df"].to_dict()
        {'beta[Intercept]': 1, 'beta[poly(log(income), 3)]': 3, 'nu[Intercept]': 1}
        """
        self._require_maximum("Wald's test")
        table = term_tests(self._spec, self._estimate)
        if (singular := table["statistic"].isna()).any():
            warn(f"There is no test for {first(table.index[singular])}, because {_SINGULAR}", UserWarning)
        return table

    def profile(self, values: Any, parameter: str = "log_alpha") -> pd.Series:
        """The highest log-likelihood (for a MAP, log posterior) with a parameter held at each value.

        It is given as a difference from the fit's, and works on a fit that did not converge too. If that is because
        δ diverges, the likelihood has no highest value, and the profile is NaN.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> bool((fit.profile([-1, 0, 1]) < 0).all())
        True
        """
        names = self._spec.layout.names
        position = names.index(check_choice("parameter", parameter, names))
        grid = np.ravel(values)
        if grid.dtype.kind not in "iuf" or not np.isfinite(grid).all():
            raise SpecError(f"values must be finite numbers, not {values!r}. Name a parameter by parameter=.")
        profile = Profile(self._problem, self._estimate.theta, position)
        return pd.Series(
            profile.along(grid) - profile.peak, index=pd.Index(grid, name=parameter), name="profile"
        )

    def _method_in_words(self) -> str:
        estimator = "MAP" if self.uses_priors else "maximum likelihood"
        pieces = [f"{estimator} through PyMC" if self.method == "find_map" else estimator]
        if self._spec.layout.smooths:
            pieces.append("penalised smooths")
        if self._spec.layout.groups:
            pieces.append(integration(self._estimate))
        clusters = "" if self._clusters is None else f" in {self._clusters.max() + 1:,} groups"
        return "; ".join([*pieces, f"standard errors {_ERRORS[self.cov]}{clusters}"])

    def _notes(self, level: float) -> list[str]:
        spec, estimate = self._spec, self._estimate
        reference = (
            "" if np.isinf(estimate.df) else f", from t with {count(int(estimate.df), 'degree')} of freedom"
        )
        notes = [f"lower and upper bound a {100 * level:g}% interval{reference}.", *reading_notes(spec)]
        if self.nobs < 5 * self.edf:
            notes.append(
                "With fewer than 5 cases for each parameter, these standard errors are likely too small. "
                f"{by_method('nuts')} does not rely on a large sample."
            )
        if self.uses_priors and cautions.shape_is_the_priors(spec, estimate):
            notes.append(
                "α is set mostly by its prior, since the data say little of it in one direction. The intervals for "
                "log_alpha and nu may then cover far less often than they state; those for beta are little affected."
            )
        return notes + group_notes(spec, estimate)

    def summary(self, level: float = 0.95) -> Summary:
        """Warnings, the model and its estimates, with intervals at this level."""
        statistics = self._statistics.rename("z" if np.isinf(self._estimate.df) else "t")
        table = pd.concat([self.params, self.bse, statistics, self.pvalues, self.conf_int(level)], axis=1)
        facts = model_facts(self._spec) | {"Method": self._method_in_words()}
        if self.failure:
            return Summary(
                self.warnings,
                facts,
                table,
                ("These values are where the optimiser stopped. They are not estimates.",),
            )
        facts["Fit"] = f"log-likelihood {self.llf:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        extra = (
            {"Smooths": self.smooths[["edf", "pvalue"]].rename_axis(None)}
            if self._spec.layout.smooths
            else {}
        )
        return Summary(self.warnings, facts, table, tuple(self._notes(level)), extra)

    @cached_property
    def _delta_method(self) -> DeltaMethod:
        return DeltaMethod.at(self._spec, self._estimate)

    def _method(self) -> Method:
        if not self.failure:
            return self._delta_method
        warn(f"These numbers come from a fit that did not converge. {self.failure}", ConvergenceWarning)
        return self._delta_method.centre

    def _record(self) -> dict[str, Any]:
        from bayes_pjsb.storage.saving import fit_record

        return fit_record(self.method, self._estimate, self.cov, self._clusters)

    def _refitted_residuals(self, samples: int, rng: np.random.Generator) -> Iterator[Array]:
        self._require_maximum("Simulating from the model")
        return refitted_residuals(self._problem, self._problem.factor @ self._estimate.theta, samples, rng)

    def influence(self, scheme: str = "weights", *, by: Any = None) -> pd.DataFrame:
        """Cook's local influence of one copy of each case, or of each group.

        Parameters
        ----------
        scheme
            What is perturbed: "weights", "response" or "predictor". The second is NaN for a row whose
            response is no exact value.
        by
            A column, for a row for each of its groups, whose weight is perturbed. A model with group effects needs it.

        Returns
        -------
        DataFrame
            The curvatures `theta`, `beta` and `nu`; `d_max`, the unsigned direction of greatest curvature;
            and `flagged`, where `theta` exceeds twice its mean.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> list(pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit().influence())
        ['theta', 'beta', 'nu', 'd_max', 'flagged']
        """
        scheme = check_choice("scheme", scheme, SCHEMES)
        self._require_maximum("Local influence")
        if by is not None:
            if scheme != "weights":
                raise SpecError(
                    f'scheme="{scheme}" perturbs one case. For groups, leave the scheme at "weights".'
                )
            codes, labels = self._groups(by)
            return pd.DataFrame(group_influence(self._problem, self._estimate, codes), index=labels)
        self._require_independent_cases("The influence of each row")
        response = self._spec.design.response
        y = response.lower if response.all_exact else np.where(response.exact, response.lower, np.nan)
        table = self._by_case(local_influence(self._problem, self._estimate, y, scheme))
        if scheme == "response" and not response.all_exact:
            table.attrs["note"] = (
                f"The response scheme is NaN for {count(int(np.isnan(y).sum()), 'row')} at a point mass, rounded or "
                'censored: they have no exact value to perturb. scheme="weights" covers every row.'
            )
            if response.ranged.any():
                warn(table.attrs["note"], UserWarning)
        return table

    def drop_cases(self, labels: Any) -> pd.DataFrame:
        """The fit without the rows that have these labels in the data's index. Smooths keep their smoothness.

        Returns
        -------
        DataFrame
            `estimate`, `bse` and `pvalue` without them, and the relative changes in percent of the
            estimate, `rc`, and of its standard error, `rcse`.
        """
        self._require_maximum("Dropping cases")
        kept = ~find_rows(self._spec.design.frame, labels)
        if kept.sum() < len(self.theta):
            raise DataError(f"That leaves {kept.sum()} rows for {len(self.theta)} parameters. Drop fewer.")
        if self._clusters is not None and np.ptp(self._clusters[kept]) == 0:
            raise DataError("That leaves one cluster, which says nothing of the variance. Drop fewer rows.")
        estimate = without_cases(self._spec, self._problem, self._estimate, kept, self._clusters)
        if estimate.failure:
            warn(f"Without these cases the fit does not converge. {estimate.failure}", ConvergenceWarning)
        reduced = replace(self, _estimate=estimate)
        rc = (100 * (1 - reduced.params / self.params).abs()).rename("rc")
        rcse = (100 * (1 - reduced.bse / self.bse).abs()).rename("rcse")
        return pd.concat([reduced.params, reduced.bse, reduced.pvalues, rc, rcse], axis=1)

    def case_deletion(self, method: str = "exact") -> pd.DataFrame:
        """How far the estimate moves without one copy of each case.

        Parameters
        ----------
        method
            "exact" refits for each case. "one-step" takes one Newton step, in time linear in the rows.

        Returns
        -------
        DataFrame
            `cook`, the squared move in the metric of the information, and `displacement`, twice the fall
            of the full data's log-likelihood (for a MAP, log posterior).
        """
        deletion = DELETIONS[check_choice("method", method, DELETIONS)]
        self._require_maximum("Case deletion")
        self._require_independent_cases("Deleting each row")
        table = self._by_case(deletion(self._problem, self._estimate.theta, self._estimate.root))
        if (failed := table["cook"].isna()).any():
            warn(
                f"Without some cases there is no estimate (first: {first(table.index[failed])}); their rows are NaN.",
                ConvergenceWarning,
            )
        return table
