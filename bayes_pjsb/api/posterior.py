"""A sampled posterior."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_pjsb.api import routes
from bayes_pjsb.api.fit import Fit
from bayes_pjsb.api.result import Result
from bayes_pjsb.api.summary import Summary
from bayes_pjsb.api.wording import model_facts, reading_notes
from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choice, check_probability
from bayes_pjsb.diagnostics import cautions
from bayes_pjsb.diagnostics.influence import SCHEMES
from bayes_pjsb.diagnostics.sampler import check_chains, check_pareto
from bayes_pjsb.diagnostics.smooths import posterior_smooth_table
from bayes_pjsb.errors import ConvergenceWarning, SpecError, in_python, warn
from bayes_pjsb.prediction.chains import Chains, pooled
from bayes_pjsb.prediction.ensemble import Ensemble
from bayes_pjsb.prediction.groups import group_log_likelihoods
from bayes_pjsb.prediction.scores import (
    chunked_log_likelihood,
    log_predictive_density,
    pointwise_log_likelihood,
)
from bayes_pjsb.progress import track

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

    model: Any
    _chains: Chains
    seed: int
    # The options of the run, for refits; and the pointwise LOO of a saved result.
    _options: dict[str, Any] = field(default_factory=dict)
    _saved_loo: dict[str, Array] | None = None

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw and a column for each parameter."""
        values = np.hstack([pooled(self._chains.draws[name]) for name in self._spec.layout.reported])
        return pd.DataFrame(
            values, columns=[name for names in self._spec.layout.reported.values() for name in names]
        )

    @property
    def params(self) -> pd.Series:
        return self.draws.mean().rename("mean")

    @property
    def bse(self) -> pd.Series:
        return self.draws.std().rename("sd")

    @property
    def warnings(self) -> tuple[str, ...]:
        """Divergences, R-hat and ESS that failed their checks, in plain words."""
        return check_chains(self._chains)[0]

    @property
    def _doubts(self) -> tuple[str, ...]:
        return self.warnings

    @property
    def converged(self) -> bool:
        return not self.warnings

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Central credible intervals: columns `lower` and `upper`."""
        tail = (1 - check_probability("level", level)) / 2
        return self.draws.quantile([tail, 1 - tail]).set_axis(["lower", "upper"]).T

    def _combined(self, matrix: Array, constants: Array, level: float) -> dict[str, Array]:
        values = matrix @ self.draws.to_numpy().T + constants[:, None]
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=1)
        moments = {"estimate": values.mean(axis=1), "bse": values.std(axis=1, ddof=1)}
        return {**moments, "lower": lower, "upper": upper, "p_positive": (values > 0).mean(axis=1)}

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: the posterior median of its `smoothness`, and its `edf` there (1 for a line)."""
        return posterior_smooth_table(self._spec, self._chains.draws)

    @cached_property
    def _data_warnings(self) -> list[str]:
        return cautions.coarse_grid(self._spec, self._draws.theta.mean(axis=0))

    @cached_property
    def _prior_warnings(self) -> list[str]:
        return cautions.intercept_conflicts(self._spec)

    @property
    def _is_small(self) -> bool:
        """Whether LOO and the predictive groups are cheap enough to compute unasked."""
        return self._chains.size * len(self._spec.design.y) <= EAGER_CELLS

    def summary(self, level: float = 0.95) -> Summary:
        """The sampler's checks, the model and the posterior of each parameter."""
        mixing = np.hstack([self._chains.mixing[name] for name in self._spec.layout.reported]).T
        table = pd.concat([self.params, self.bse, self.conf_int(level)], axis=1)
        table[["r_hat", "ess_bulk", "ess_tail"]] = mixing
        warnings, passed = check_chains(self._chains)
        facts = model_facts(self._spec) | {
            "Method": "NUTS, {} chains of {:,} draws".format(*self._chains.shape)
        }
        if self._is_small or self._saved_loo:
            cases = self._by_case(self._pointwise_loo)
            totals = self._spec.design.counts @ cases[["elpd_loo", "p_loo"]]
            facts["Fit"] = f"elpd_loo {totals['elpd_loo']:.1f}, p_loo {totals['p_loo']:.1f}"
            high, low = check_pareto(cases["pareto_k"], self._chains.good_k, frame=self._spec.design.frame)
            # LOO is no better than the draws.
            warnings, passed = warnings + high, () if warnings else passed + low
        else:
            passed += (
                f"Pareto k is not checked, since the data are large{in_python('; loo() and influence() compute it')}.",
            )
        interval = f"lower and upper bound a {100 * level:g}% credible interval."
        warnings += (*self._data_warnings, *self._prior_warnings)
        extra = {"Smooths": self.smooths[["edf"]].rename_axis(None)} if self._spec.layout.smooths else {}
        return Summary(warnings, facts, table, (*passed, interval, *reading_notes(self._spec)), extra)

    @cached_property
    def _draws(self) -> Ensemble:
        return Ensemble.of_draws(self._spec.layout, self._chains.draws)

    def _thinned(self, size: int) -> "Posterior":
        """With about so many of the draws, evenly spaced."""
        step = max(self._chains.size // size, 1)
        draws = {name: values[:, ::step] for name, values in self._chains.draws.items()}
        return replace(self, _chains=replace(self._chains, draws=draws))

    def _method(self) -> Ensemble:
        return self._draws

    def _record(self) -> dict[str, Any]:
        from bayes_pjsb.storage.saving import posterior_record

        # LOO is kept so that the file reads the same under every version of ArviZ.
        loo = self._pointwise_loo if self._is_small else self._saved_loo
        return posterior_record(self._chains, self.seed, self._options, loo)

    @cached_property
    def map(self) -> Fit:
        """The MAP fit under the same priors, whose Hessian gives the curvatures."""
        return Fit(self.model, "map", routes.estimate(self._spec, "map"))

    def _refitted_residuals(self, samples: int, rng: np.random.Generator) -> Iterator[Array]:
        return self.map._refitted_residuals(samples, rng)

    @cached_property
    def _pointwise_loo(self) -> dict[str, Array]:
        """The LOO columns of `influence`."""
        if self._saved_loo:
            return self._saved_loo
        from bayes_pjsb.bayes import loo

        return loo.pointwise(
            (values for _, values in chunked_log_likelihood(self._spec, self._draws)), self._chains
        )

    @cached_property
    def _group_likelihoods(self) -> dict[bytes, Array]:
        """For each way of grouping that was asked for, since they take a quadrature for every draw."""
        return {}

    def _by_group(self, by: Any) -> tuple[pd.DataFrame, Array, Array]:
        """The LOO columns for each group, the log-likelihoods behind them, and each row's group."""
        from bayes_pjsb.bayes import loo

        codes, labels = self._groups(by)
        if (key := codes.tobytes()) not in self._group_likelihoods:
            rows = group_log_likelihoods(self._spec, self._draws, codes)
            self._group_likelihoods[key] = np.array(
                list(track(rows, "Leaving out groups", self._chains.size))
            )
        values = self._group_likelihoods[key]
        return pd.DataFrame(loo.pointwise([values], self._chains), index=labels), values, codes

    @cached_property
    def _group_loo(self) -> dict[str, pd.DataFrame]:
        """The LOO columns of `influence` for each `by` so far, which are slow to find."""
        return {}

    def _influence(self, scheme: str, by: Any) -> pd.DataFrame:
        if by is not None and repr(by) not in self._group_loo:
            self._group_loo[repr(by)] = self._by_group(by)[0]
        table = (self._by_case(self._pointwise_loo) if by is None else self._group_loo[repr(by)]).copy()
        if by is None and (groups := self._spec.layout.groups):
            note = f"There is no curvature for one row of a group. For groups, pass by={':'.join(groups[0].term.by)!r}."
        elif not self.map.converged:
            note = f"There is no curvature, because the MAP fit did not converge. {self.map.failure}"
        else:
            return self.map.influence(scheme, by=by).assign(**table.to_dict("list"))
        table.attrs["note"] = note
        return table

    def influence(self, scheme: str = "weights", *, by: Any = None) -> pd.DataFrame:
        """The columns of `Fit.influence` at the MAP, beside `pareto_k`, `elpd_loo` and `p_loo`.

        With `by`, each row concerns a whole group. Where there is no curvature, as for single rows of a model with
        group effects, the table has the LOO columns only, and says why in a warning and in ``attrs["note"]``.
        """
        table = self._influence(check_choice("scheme", scheme, SCHEMES), by)
        if "theta" not in table:
            warn(table.attrs["note"], UserWarning)
        return table

    def _refitted_without(self, left_out: Array, label: object, seed: int) -> Ensemble:
        """Draws from a new run, in which each row has so many copies fewer."""
        from bayes_pjsb.bayes import sampling

        design = self._spec.design
        design = replace(design, weights=np.maximum(design.counts - left_out, 0))
        spec = replace(self._spec, design=design, saved_priors=self._spec.priors)
        options = {"chains": self._chains.shape[0], "draws": self._chains.shape[1], **self._options}
        options |= {"random_seed": self.seed + seed + 1, "progressbar": False}
        chains = sampling.sample(routes.regression(spec), **options)
        for message in check_chains(chains)[0]:
            warn(f"In the refit without {label}: {message}", ConvergenceWarning)
        return Ensemble.of_draws(spec.layout, chains.draws)

    def exact_elpd(self, position: int) -> float:
        """The log predictive density of the case at this position, by sampling again without one copy of it."""
        index = self._spec.design.frame.index
        if not 0 <= position < len(index):
            raise SpecError(f"position must be from 0 to {len(index) - 1}, not {position!r}.")
        draws = self._refitted_without(np.arange(len(index)) == position, index[position], position)
        return log_predictive_density(
            pointwise_log_likelihood(self._spec, draws, slice(position, position + 1))
        )

    def _exact_group_elpd(self, codes: Array, position: int, label: object) -> float:
        draws = self._refitted_without(self._spec.design.counts * (codes == position), label, position)
        return log_predictive_density(
            np.array([row[position] for row in group_log_likelihoods(self._spec, draws, codes)])
        )

    def loo(self, refit: bool = False, threshold: float | None = None, *, by: Any = None) -> Any:
        """ArviZ's pointwise PSIS-LOO result. With weights, a row's values concern one copy; totals count all.

        Parameters
        ----------
        refit
            Sample again without each case whose Pareto k is high, and use that exact value. Its k becomes 0.
        threshold
            What counts as high; by default 0.7, or less for a short run.
        by
            A column, to leave out each of its groups in turn. A group's own effects are integrated out.
        """
        from bayes_pjsb.bayes import loo

        if by is None:
            table, weights = self._by_case(self._pointwise_loo).copy(), self._spec.design.counts
            values = pointwise_log_likelihood(self._spec, self._draws)
        else:
            table, values, codes = self._by_group(by)
            weights = np.ones(len(table))
        limit = self._chains.good_k if threshold is None else threshold
        high = np.flatnonzero(table["pareto_k"] > limit).tolist() if refit else []
        for position in track(high, "Refitting", len(high)):
            before = table.iloc[position]
            elpd = (
                self.exact_elpd(position)
                if by is None
                else self._exact_group_elpd(codes, position, before.name)
            )
            table.iloc[position] = 0.0, elpd, before["p_loo"] + before["elpd_loo"] - elpd
        for message in check_pareto(
            table["pareto_k"], self._chains.good_k, "case" if by is None else "group"
        )[0]:
            warn(message, UserWarning)
        return loo.result(values, weights, self._chains, table)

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
        return inference_data.build(routes.regression(self._spec), self._chains, chosen, self.seed)

    @cached_property
    def idata(self) -> Any:
        """`to_idata` with every group that the priors allow. Above 2 × 10⁷ draws times cases, "log_prior" only."""
        groups = ["log_prior"]
        if self._is_small:
            groups += ["log_likelihood", "posterior_predictive"]
            groups += [] if self._spec.priors.improper else ["prior_predictive"]
        return self.to_idata(groups)
