"""The options of `sample()` as `pm.sample` takes them. Each takes effect or is refused."""

import inspect
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

from bayes_pjsb.bayes.compat import PYMC_6
from bayes_pjsb.checks import check_choice, check_count, check_probability
from bayes_pjsb.errors import SpecError, nearest

# Tried in turn until nothing diverges. A weakly identified α bends the posterior, and needs the shorter steps.
TARGET_ACCEPT = (0.9, 0.95)

_SAMPLERS = ("nutpie", "pymc", "numpyro", "blackjax")
_ARGUMENTS = inspect.signature(pm.sample).parameters
_PYMC_SETTINGS = {
    *inspect.signature(pm.NUTS.__init__).parameters,
    *inspect.signature(BaseHMC.__init__).parameters,
}
_FIXED = {
    "compute_convergence_checks": False,
    "discard_tuned_samples": True,
    "keep_warning_stat": False,
    "return_inferencedata": True,
} | dict.fromkeys(("model", "var_names", "trace", "initvals", "start", "step", "idata_kwargs"))
# The arguments that pm.sample drops for some samplers, with the samplers that do get them.
_READ_BY = dict.fromkeys(("init", "n_init", "jitter_max_retries", "callback", "mp_ctx"), ("pymc",)) | {
    "cores": ("pymc", "nutpie"),
    **dict.fromkeys(("compile_kwargs", "progressbar_theme"), ("pymc", "nutpie") if PYMC_6 else ("pymc",)),
}
_NUTPIE_NAMES = {name: name for name in ("draws", "tune", "chains", "cores", "target_accept")} | {
    "random_seed": "seed",
    "progressbar": "progress_bar",
}


def _nuts_settings(options: dict[str, Any], sampler: str) -> dict[str, Any]:
    """Take the settings of NUTS itself out of `options`, from each place where PyMC lets them stand."""
    loose = _PYMC_SETTINGS if sampler == "pymc" else {"target_accept", "max_treedepth"}
    places = [{name: options.pop(name) for name in list(options) if name in loose}]
    for name in ("nuts", "nuts_sampler_kwargs"):
        places.append(options.pop(name, {}))
        if not isinstance(places[-1], Mapping):
            raise SpecError(f'{name} must be a dict, such as {{"max_treedepth": 12}}, not {places[-1]!r}.')
    checks = {"target_accept": check_probability, "max_treedepth": check_count}
    spelling = {"max_treedepth": "maxdepth"} if sampler == "nutpie" else {}
    settings: dict[str, Any] = {}
    for place in places:
        for name, value in place.items():
            if spelling.get(name, name) in settings:
                raise SpecError(f"{name} is given twice. Give it once, by itself or in nuts={{...}}.")
            settings[spelling.get(name, name)] = checks[name](name, value) if name in checks else value
    return settings


def attempts(given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The arguments of `pm.sample` for each run to try. They share no dict with `given`: PyMC writes into them."""
    options = {
        name: dict(value) if isinstance(value, dict) else value
        for name, value in given.items()
        if value is not None
    }
    for name, value in _FIXED.items():
        if options.pop(name, value) is not value:
            raise SpecError(f"sample() sets {name} itself. To choose it, call pm.sample on model.to_pymc().")
    sampler = check_choice("nuts_sampler", options.setdefault("nuts_sampler", "nutpie"), _SAMPLERS)
    settings = _nuts_settings(options, sampler)
    for name, value in options.items():
        if name not in _ARGUMENTS:
            raise SpecError(
                f"sample() has no option {name!r}.{nearest(name, [*_ARGUMENTS, 'target_accept', 'max_treedepth'])} "
                f"Other settings of the sampler ({sampler}) go in nuts={{...}}."
            )
        if sampler not in _READ_BY.get(name, _SAMPLERS) and value != _ARGUMENTS[name].default:
            raise SpecError(f'{name} has no effect on {sampler}. Leave it out, or pass nuts_sampler="pymc".')
    if "cores" in options:
        options["cores"] = check_count("cores", options["cores"])
    options["compute_convergence_checks"] = False
    targets = [settings["target_accept"]] if "target_accept" in settings else TARGET_ACCEPT
    return [_with_settings(options, settings | {"target_accept": target}) for target in targets]


def _with_settings(options: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    if PYMC_6 or options["nuts_sampler"] == "pymc":
        return options | {"nuts": settings}
    # PyMC 5 hands another sampler only target_accept and nuts_sampler_kwargs.
    if "cores" in options:
        settings["cores"] = options["cores"]
    return options | {"target_accept": settings.pop("target_accept"), "nuts_sampler_kwargs": settings}


def nutpie_arguments(arguments: Mapping[str, Any]) -> dict[str, Any] | None:
    """The arguments of `pm.sample` as `nutpie.sample` takes them, or None if any is for `pm.sample` itself."""
    given = {"progressbar": True, **arguments}
    settings: dict[str, Any] = given.pop("nuts", {}) | given.pop("nuts_sampler_kwargs", {})
    del given["compute_convergence_checks"]
    plain = given.pop("nuts_sampler") == "nutpie" and isinstance(given["progressbar"], bool)
    if not plain or given.keys() - _NUTPIE_NAMES.keys() or settings.keys() & {"backend", "gradient_backend"}:
        return None
    return {_NUTPIE_NAMES[name]: value for name, value in given.items()} | {"save_warmup": False} | settings
