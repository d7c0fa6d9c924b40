"""A sampled posterior."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_pjsb.api import fitting
from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.objective import posterior_problem
from bayes_pjsb.api.result import Result
from bayes_pjsb.api.summary import Summary
from bayes_pjsb.api.wording import model_facts, reading_notes
from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice, check_probability
from bayes_pjsb.diagnostics.influence import SCHEMES
from bayes_pjsb.diagnostics.sampler import check_chains, check_pareto
from bayes_pjsb.errors import ConvergenceWarning, SpecError, warn
from bayes_pjsb.estimation import prediction
from bayes_pjsb.estimation.chains import Chains, parameter_names, pooled, posterior_ensemble
from bayes_pjsb.estimation.ensemble import Ensemble
from bayes_pjsb.estimation.layout import group_terms
from bayes_pjsb.estimation.optimum import maximise

if TYPE_CHECKING:
    from bayes_pjsb.api.model import Model

# Up to this many draws times cases, whatever has a value for each of them is computed without being asked for.
EAGER_CELLS = 20_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """The result of `Model.sample`.

    Attributes
    ----------
    model : Model
        What was sampled.
    seed : int
        The sampler's seed, which also fixes the predictive draws in `idata`.
    """

    model: "Model"
    chains: Chains
    seed: int
    # The options of the run, for refits.
    options: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def _names(self) -> dict[str, list[str]]:
        return parameter_names(self.model.layout, self.model.design)

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw and a column for each parameter."""
        values = np.hstack([pooled(self.chains.draws[name]) for name in self._names])
        return pd.DataFrame(values, columns=[name for names in self._names.values() for name in names])

    @property
    def params(self) -> pd.Series:
        return self.draws.mean().rename("mean")

    @property
    def bse(self) -> pd.Series:
        return self.draws.std().rename("sd")

    @property
    def warnings(self) -> tuple[str, ...]:
        """Divergences, R-hat and ESS that failed their checks, in plain words."""
        return check_chains(self.chains)[0]

    @property
    def converged(self) -> bool:
        return not self.warnings

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Central credible intervals: columns `lower` and `upper`."""
        tail = (1 - check_probability("level", level)) / 2
        return self.draws.quantile([tail, 1 - tail]).set_axis(["lower", "upper"]).T

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's effects, on the scale of its coefficients: `estimate` (the median), `lower`, `upper`."""
        labels, tables = [], [np.empty((3, 0))]
        for name, _, group in group_terms(self.model.design):
            labels += [(name, group_level, term) for group_level in group.levels for term in group.names]
            tables.append(
                self._centre().summarise(
                    pooled(self.chains.draws[name]), check_probability("level", level), np.asarray
                )
            )
        index = pd.MultiIndex.from_tuples(labels, names=["effect", "group", "term"])
        return pd.DataFrame(np.hstack(tables).T, index=index, columns=prediction.INTERVAL)

    @property
    def is_small(self) -> bool:
        """Whether LOO and the predictive groups are cheap enough to compute unasked. Internal."""
        return self.chains.size * len(self.model.design.y) <= EAGER_CELLS

    def summary(self, level: float = 0.95) -> Summary:
        """The sampler's checks, the model and the posterior of each parameter."""
        mixing = np.hstack([self.chains.mixing[name] for name in self._names]).T
        table = pd.concat([self.params, self.bse, self.conf_int(level)], axis=1)
        table[["r_hat", "ess_bulk", "ess_tail"]] = mixing
        warnings, passed = check_chains(self.chains)
        facts = model_facts(self.model) | {
            "Method": "NUTS, {} chains of {:,} draws".format(*self.chains.shape)
        }
        if self.is_small or "pointwise_loo" in self.__dict__:
            cases = self._by_case(self.pointwise_loo)
            totals = self.model.design.counts @ cases[["elpd_loo", "p_loo"]]
            facts["Fit"] = f"elpd_loo {totals['elpd_loo']:.1f}, p_loo {totals['p_loo']:.1f}"
            high, low = check_pareto(cases["pareto_k"], self.chains.good_k)
            warnings, passed = warnings + high, passed + low
        else:
            passed += ("Pareto k is not checked yet, since the data are large; influence() computes it.",)
        interval = f"lower and upper bound a {100 * level:g}% credible interval."
        return Summary(warnings, facts, table, (*passed, interval, *reading_notes(self.model)))

    @cached_property
    def _all_draws(self) -> Ensemble:
        return posterior_ensemble(self.model.layout, self.model.design, self.chains.draws)

    def _centre(self) -> Ensemble:
        return self._all_draws

    def _ensemble(self, seed: int) -> Ensemble:
        return replace(self._all_draws, seed=seed)

    @cached_property
    def map(self) -> Fit:
        """The MAP fit under the same priors, whose Hessian gives the curvatures."""
        return fitting.estimate(self.model, "map")

    def _refitted_residuals(self, samples: int, rng: np.random.Generator) -> Iterator[Array]:
        if self.model.design.grouped:
            raise SpecError("A model with group effects cannot be refitted that often. Ask for 0 samples.")
        return self.map._refitted_residuals(samples, rng)

    @cached_property
    def pointwise_loo(self) -> dict[str, Array]:
        """The LOO columns of `influence`. Internal."""
        from bayes_pjsb.bayes import loo

        return loo.pointwise(self._all_draws, self.model.design, self.chains)

    def influence(self, scheme: str = "weights") -> pd.DataFrame:
        """The columns of `Fit.influence` at the MAP, beside `pareto_k`, `elpd_loo` and `p_loo`.

        Where there is no MAP, as with group effects, the table has the LOO columns only, and says why in
        a warning and in ``attrs["note"]``.
        """
        check_choice("scheme", scheme, SCHEMES)
        table = self._by_case(self.pointwise_loo).copy()
        if self.model.design.grouped:
            note = (
                "There is no curvature: it needs a mode, and the joint mode of group effects is no estimate."
            )
        elif not self.map.converged:
            note = f"There is no curvature, because the MAP fit did not converge. {self.map.failure}"
        else:
            return self.map.influence(scheme).assign(**table.to_dict("list"))
        warn(note, UserWarning)
        table.attrs["note"] = note
        return table

    def exact_elpd(self, position: int) -> float:
        """The log predictive density of the case at this position, by sampling again without one copy of it."""
        from bayes_pjsb.bayes import sampling

        model, design = self.model, self.model.design
        weights = design.counts.copy()
        weights[position] = max(weights[position] - 1, 0)
        without = replace(fitting.regression(model), design=replace(design, weights=weights))
        options = {"chains": self.chains.shape[0], "draws": self.chains.shape[1], **self.options}
        chains = sampling.sample(
            without, **(options | {"random_seed": self.seed + position + 1, "progressbar": False})
        )
        for message in check_chains(chains)[0]:
            warn(f"In the refit without {design.frame.index[position]}: {message}", ConvergenceWarning)
        ensemble = posterior_ensemble(model.layout, design, chains.draws)
        values = prediction.pointwise_log_likelihood(ensemble, design, slice(position, position + 1))
        return float(logsumexp(values) - np.log(len(values)))

    def loo(self, refit: bool = False, threshold: float | None = None) -> Any:
        """ArviZ's pointwise PSIS-LOO result. With weights, a row's values concern one copy; totals count all.

        Parameters
        ----------
        refit
            Sample again without each case whose Pareto k is high, and use that exact value. Its k becomes 0.
        threshold
            What counts as high; by default 0.7, or less for a short run.
        """
        from bayes_pjsb.bayes import loo

        table = self._by_case(self.pointwise_loo).copy()
        limit = self.chains.good_k if threshold is None else threshold
        for position in np.flatnonzero(table["pareto_k"] > limit) if refit else ():
            elpd, before = self.exact_elpd(int(position)), table.iloc[position]
            table.iloc[position] = 0.0, elpd, before["p_loo"] + before["elpd_loo"] - elpd
        for message in check_pareto(table["pareto_k"], self.chains.good_k)[0]:
            warn(message, UserWarning)
        return loo.result(self._all_draws, self.model.design, self.chains, table)

    def to_idata(self, groups: Collection[str] = ()) -> Any:
        """The draws for ArviZ, with the observed data and these further groups.

        Parameters
        ----------
        groups
            Any of "log_likelihood", "log_prior", "prior_predictive" and "posterior_predictive".
        """
        from bayes_pjsb.bayes import inference_data

        asked = [groups] if isinstance(groups, str) else groups
        chosen = [check_choice("group", group, inference_data.EXTRA_GROUPS) for group in asked]
        return inference_data.build(fitting.regression(self.model), self.chains, chosen, self.seed)

    @cached_property
    def idata(self) -> Any:
        """`to_idata` with every group that the priors allow. Above 2 × 10⁷ draws times cases, "log_prior" only."""
        groups = ["log_prior"]
        if self.is_small:
            groups += ["log_likelihood", "posterior_predictive"]
            groups += [] if self.model.resolved_priors.improper else ["prior_predictive"]
        return self.to_idata(groups)


def _check_proper(model: "Model") -> None:
    priors, layout = model.resolved_priors, model.layout
    flat = [layout.names[j] for where, prior in priors.terms if prior.is_improper for j in where]
    if "log_alpha" in flat:
        raise SpecError(
            "A flat prior on log_alpha makes the posterior improper: the likelihood levels off as α runs to 0 or "
            '∞, so a sampler would drift for ever. Keep its default, as in priors={"beta": "flat", "nu": "flat"}, '
            'or use family="rpgjsb2".'
        )
    if flat and not priors.other_terms and not maximise(posterior_problem(model)).converged[0]:
        raise SpecError(
            f"With a flat prior on {flat[0]} the posterior has no mode, so it may be improper. Use proper priors, "
            "such as the defaults."
        )


def sample(model: "Model", seed: int, **options: Any) -> Posterior:
    _check_proper(model)
    from bayes_pjsb.bayes import sampling

    posterior = Posterior(
        model, sampling.sample(fitting.regression(model), random_seed=seed, **options), seed, options
    )
    for message in posterior.warnings:
        warn(message, ConvergenceWarning)
    return posterior


def prior_quantiles(model: "Model", new: Any, q: float, draws: int, seed: int) -> pd.DataFrame:
    from bayes_pjsb.bayes.inference_data import prior_draws

    design, rows = model.design, model.design.encode(new)
    ensemble = posterior_ensemble(
        model.layout, design, prior_draws(fitting.regression(model), draws, seed), seed
    )
    values = np.full((len(rows.index), draws), np.nan)
    with np.errstate(all="ignore"):
        u = ensemble.law(rows.parts).ppf_of_log(np.log(q))
    values[rows.complete] = prediction.to_response(model.layout.shape, design.bounds, u).T
    return pd.DataFrame(values, index=rows.index, columns=pd.RangeIndex(draws, name="draw"))
