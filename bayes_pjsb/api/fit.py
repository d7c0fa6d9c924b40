"""A maximum likelihood or MAP fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_pjsb.api.objective import posterior_problem
from bayes_pjsb.api.result import Result
from bayes_pjsb.api.summary import Summary
from bayes_pjsb.api.wording import model_facts, reading_notes
from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice, check_probability
from bayes_pjsb.data.table import find_rows
from bayes_pjsb.diagnostics.deletion import DELETIONS
from bayes_pjsb.diagnostics.influence import SCHEMES, local_influence
from bayes_pjsb.diagnostics.residuals import refitted_residuals
from bayes_pjsb.errors import ConvergenceWarning, DataError, SpecError, first, warn
from bayes_pjsb.estimation.covariance import estimates, sandwich_root, standard_errors
from bayes_pjsb.estimation.ensemble import DeltaMethod, Ensemble, NormalDraws
from bayes_pjsb.estimation.failure import explain
from bayes_pjsb.estimation.likelihood import case_scores
from bayes_pjsb.estimation.optimum import maximise
from bayes_pjsb.estimation.problem import Problem
from bayes_pjsb.estimation.profile import Profile

if TYPE_CHECKING:
    from bayes_pjsb.api.model import Model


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
        The log-likelihood, without the priors, on the response's own scale.
    failure : str
        Why it did not converge and what to do; empty if it did.

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
    >>> fit.converged, fit.nobs
    (True, 235)
    """

    model: "Model"
    method: str
    theta: Array
    # A root of the inverse information.
    root: Array
    llf: float
    failure: str = ""
    maxima: int = 1
    cov: str = "observed"
    clusters: Array | None = None

    @cached_property
    def problem(self) -> Problem:
        """What was maximised. Internal."""
        return self.model.problem if self.method == "ml" else posterior_problem(self.model)

    @cached_property
    def _cov_root(self) -> Array:
        if self.cov == "observed" or self.failure:
            return self.root
        return sandwich_root(self.problem, self.theta, self.root, self.clusters)

    def _by_parameter(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self.model.layout.names, name=name, copy=True)

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def uses_priors(self) -> bool:
        """Whether any prior that is not flat moved the estimate."""
        return self.method != "ml" and not self.model.resolved_priors.flat

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the summary says first."""
        if self.failure:
            return (f"The fit did not converge. {self.failure}",)
        if self.maxima > 1:
            return (
                f"The starts disagree: they reached {self.maxima} different maxima, and this is the highest. "
                "A higher one may exist. Compare with the logistic kernel.",
            )
        return ()

    @property
    def params(self) -> pd.Series:
        return self._by_parameter(self.theta, "estimate")

    @property
    def bse(self) -> pd.Series:
        return self._by_parameter(standard_errors(self._cov_root), "bse")

    @property
    def pvalues(self) -> pd.Series:
        """Of two-sided Wald tests that each parameter is zero."""
        return self._by_parameter(2 * ndtr(-np.abs(self.theta / standard_errors(self._cov_root))), "pvalue")

    @property
    def aic(self) -> float:
        """Akaike's criterion: lower is better."""
        return np.nan if self.failure else -2 * self.llf + 2 * len(self.theta)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: lower is better."""
        return np.nan if self.failure else -2 * self.llf + float(np.log(self.nobs)) * len(self.theta)

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's gradient of the log-likelihood, times its weight."""
        problem = self.problem
        scores = problem.factor.T @ case_scores(problem, problem.factor @ self.theta)
        scores = scores if problem.weights is None else scores * problem.weights
        return self._by_case(dict(zip(self.model.layout.names, scores, strict=True)))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        names = self.model.layout.names
        return pd.DataFrame(self._cov_root @ self._cov_root.T, index=names, columns=names)

    def require_maximum(self, purpose: str) -> None:
        """Raise unless the fit converged. Internal."""
        if self.failure:
            raise SpecError(f"{purpose} needs a fit that converged, and this one did not. {self.failure}")

    def conf_int(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Intervals for the parameters: columns `lower` and `upper`.

        Parameters
        ----------
        method
            "wald", or "profile" for likelihood-ratio intervals. An end is infinite where the profile is flat.
        """
        z, se = ndtri(0.5 + check_probability("level", level) / 2), standard_errors(self._cov_root)
        ends = self.theta[:, None] + z * np.outer(se, [-1, 1])
        if check_choice("method", method, ("wald", "profile")) == "profile" and self.converged:
            if self.cov != "observed":
                raise SpecError(
                    f'A profile trusts the likelihood, which cov="{self.cov}" does not. Use method="wald".'
                )
            for j, step in enumerate(se):
                ends[j] = list(map(partial(Profile(self.problem, self.theta, j).limit, z=z), (-step, step)))
        return pd.DataFrame(ends, index=self.model.layout.names, columns=["lower", "upper"])

    def profile(self, values: Any, parameter: str = "log_alpha") -> pd.Series:
        """The highest log-likelihood (for a MAP, log posterior) with a parameter held at each value.

        It is given as a difference from the fit's, and works on a fit that did not converge too.

        Examples
        --------
        >>> import bayes_pjsb as pj
        >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
        >>> bool((fit.profile([-1, 0, 1]) < 0).all())
        True
        """
        names = self.model.layout.names
        profile = Profile(self.problem, self.theta, names.index(check_choice("parameter", parameter, names)))
        grid = np.ravel(values)
        if grid.dtype.kind not in "iuf" or not np.isfinite(grid).all():
            raise SpecError(f"values must be finite numbers, not {values!r}. Name a parameter by parameter=.")
        return pd.Series(
            profile.along(grid) - profile.peak, index=pd.Index(grid, name=parameter), name="profile"
        )

    def summary(self, level: float = 0.95) -> Summary:
        """Warnings, the model and its estimates, with intervals at this level."""
        table = pd.concat(
            [self.params, self.bse, (self.params / self.bse).rename("z"), self.pvalues, self.conf_int(level)],
            axis=1,
        )
        method = "MAP" if self.uses_priors else "maximum likelihood"
        method += " through PyMC" if self.method == "find_map" else ""
        errors = {"observed": "from the observed information", "robust": "robust", "cluster": "clustered"}[
            self.cov
        ]
        errors += "" if self.clusters is None else f" in {self.clusters.max() + 1:,} groups"
        facts = model_facts(self.model) | {"Method": f"{method}; standard errors {errors}"}
        if self.failure:
            notes = ["These values are where the optimiser stopped. They are not estimates."]
        else:
            facts["Fit"] = f"log-likelihood {self.llf:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            notes = [f"lower and upper bound a {100 * level:g}% interval.", *reading_notes(self.model)]
            if self.nobs < 5 * len(self.theta):
                notes.append(
                    "With fewer than 5 cases for each parameter, these standard errors are likely too small. "
                    "sample() does not rely on a large sample."
                )
        return Summary(self.warnings, facts, table, tuple(notes))

    def _centre(self) -> Ensemble:
        if self.failure:
            warn(f"These numbers come from a fit that did not converge. {self.failure}", ConvergenceWarning)
        return Ensemble(self.model.layout, self.theta[None])

    def _ensemble(self, seed: int) -> Ensemble:
        if self.failure:
            return self._centre()
        if self.model.design.masses:
            return NormalDraws.around(self.model.layout, self.theta, self._cov_root, seed)
        return DeltaMethod.around(self.model.layout, self.theta, self._cov_root)

    def _refitted_residuals(self, samples: int, rng: np.random.Generator) -> Iterator[Array]:
        self.require_maximum("Simulating from the model")
        return refitted_residuals(self.problem, self.problem.factor @ self.theta, samples, rng)

    def influence(self, scheme: str = "weights") -> pd.DataFrame:
        """Cook's local influence of one copy of each case.

        Parameters
        ----------
        scheme
            What is perturbed: "weights", "response" or "predictor".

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
        check_choice("scheme", scheme, SCHEMES)
        self.require_maximum("Local influence")
        return self._by_case(
            local_influence(self.problem, self.theta, self.root, self.model.design.unit, scheme)
        )

    def drop_cases(self, labels: Any) -> pd.DataFrame:
        """The fit without the rows that have these labels in the data's index.

        Returns
        -------
        DataFrame
            `estimate`, `bse` and `pvalue` without them, and the relative changes in percent of the
            estimate, `rc`, and of its standard error, `rcse`.
        """
        self.require_maximum("Dropping cases")
        kept = ~find_rows(self.model.design.frame, labels)
        if kept.sum() < len(self.theta):
            raise DataError(f"That leaves {kept.sum()} rows for {len(self.theta)} parameters. Drop fewer.")
        if self.clusters is not None and np.ptp(self.clusters[kept]) == 0:
            raise DataError("That leaves one cluster, which says nothing of the variance. Drop fewer rows.")
        problem = self.problem
        problem = replace(problem, weights=kept[None] * (1.0 if problem.weights is None else problem.weights))
        optimum = maximise(problem, problem.factor @ self.theta)
        (theta,), (root,) = estimates(problem, optimum)
        if not optimum.converged[0]:
            cause = explain(self.model.design, problem, optimum.theta[0], optimum.exhausted[0])
            warn(f"Without these cases the fit does not converge. {cause}", ConvergenceWarning)
            theta = np.full_like(theta, np.nan)
        elif self.cov != "observed":
            clusters = (
                None if self.clusters is None else np.unique(self.clusters[kept], return_inverse=True)[1]
            )
            root = sandwich_root(problem.take(kept), theta, root, clusters)
        reduced = replace(self, theta=theta, root=root, cov="observed")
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
            of the full data's log-likelihood.
        """
        deletion = DELETIONS[check_choice("method", method, DELETIONS)]
        self.require_maximum("Case deletion")
        table = self._by_case(deletion(self.problem, self.theta, self.root))
        if (failed := table["cook"].isna()).any():
            warn(
                f"Without some cases there is no estimate (first: {first(table.index[failed])}); their rows are NaN.",
                ConvergenceWarning,
            )
        return table
