"""The options of `sample()` as `pm.sample` takes them. Each takes effect or is refused."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
_READ_BY = {
    **dict.fromkeys(("init", "n_init", "jitter_max_retries", "callback", "mp_ctx"), ("pymc",)),
    **dict.fromkeys(("compile_kwargs", "progressbar_theme"), ("pymc", "nutpie") if PYMC_6 else ("pymc",)),
    "cores": ("pymc", "nutpie"),
}
_NUTPIE_NAMES = {
    "draws": "draws",
    "tune": "tune",
    "chains": "chains",
    "cores": "cores",
    "target_accept": "target_accept",
    "random_seed": "seed",
    "progressbar": "progress_bar",
}
# Settings that nutpie accepts, but that would be ignored or would overrule an argument of sample().
_NOT_FOR_NUTPIE = {
    "init_mean": "nutpie ignores it for a PyMC model, and the chains start near the posterior mode",
    "seed": "it would overrule random_seed",
    "progress_bar": "it would overrule progressbar",
    "sampler": "the checks of a posterior are those of NUTS",
    **dict.fromkeys(("draws", "num_draws"), "it would overrule draws"),
    **dict.fromkeys(("tune", "num_tune"), "it would overrule tune"),
    **dict.fromkeys(("chains", "num_chains"), "it would overrule chains"),
    **dict.fromkeys(
        ("blocking", "return_raw_trace", "zarr_store", "save_warmup"),
        "a posterior holds the finished draws in memory, without the warm-up",
    ),
}


def _check_nutpie_settings(settings: Mapping[str, Any]) -> None:
    """Refuse a setting that nutpie would take to no effect."""
    for name, value in settings.items():
        reason = _NOT_FOR_NUTPIE.get(name)
        if str(name).startswith("store_") and value:
            reason = "a posterior keeps only the sampler's statistics that are one number for each draw"
        if name == "step_size_adam_learning_rate" and settings.get("step_size_adapt_method") != "adam":
            reason = 'it has no effect without "step_size_adapt_method": "adam"'
        if reason is not None:
            raise SpecError(
                f"nuts={{...}} cannot take {name}: {reason}. Leave it out, or call pm.sample on model.to_pymc()."
            )


@contextmanager
def explaining_settings(arguments: Mapping[str, Any]) -> Iterator[None]:
    """Turn a sampler's refusal of the user's own settings into a SpecError. Only the sampler knows which it takes."""
    settings = arguments.get("nuts", {}) | arguments.get("nuts_sampler_kwargs", {})
    own = {name: value for name, value in settings.items() if name not in ("target_accept", "cores")}
    try:
        yield
    except (AttributeError, TypeError, ValueError, OverflowError, RuntimeError) as error:
        if not own:
            raise
        raise SpecError(
            f"{arguments['nuts_sampler']} failed with the settings {own}: {error}. Correct them or leave them out."
        ) from error


def _nuts_settings(options: dict[str, Any], sampler: str) -> dict[str, Any]:
    """Take the settings of NUTS itself out of `options`, from each place where PyMC lets them stand."""
    loose = _PYMC_SETTINGS if sampler == "pymc" else {"target_accept", "max_treedepth"}
    places = [{name: options.pop(name) for name in list(options) if name in loose}]
    for name in ("nuts", "nuts_sampler_kwargs"):
        place = options.pop(name, {})
        if not isinstance(place, Mapping):
            raise SpecError(f'{name} must be a dict, such as {{"max_treedepth": 12}}, not {place!r}.')
        places.append(dict(place))
    checks = {"target_accept": check_probability, "max_treedepth": check_count}
    spelling = {"max_treedepth": "maxdepth"} if sampler == "nutpie" else {}
    settings: dict[str, Any] = {}
    for place in places:
        for name, value in place.items():
            key = spelling.get(name, name)
            if key in settings:
                raise SpecError(f"{name} is given twice. Give it once, by itself or in nuts={{...}}.")
            settings[key] = checks[name](name, value) if name in checks else value
    if sampler == "nutpie":
        _check_nutpie_settings(settings)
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
    sampler = check_choice("nuts_sampler", options.get("nuts_sampler", "nutpie"), _SAMPLERS)
    options["nuts_sampler"] = sampler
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
        # nutpie starts a thread for each core, whether or not there is a chain for it.
        options["cores"] = min(check_count("cores", options["cores"]), given["chains"])
    options["compute_convergence_checks"] = False
    targets = [settings["target_accept"]] if "target_accept" in settings else TARGET_ACCEPT
    return [_with_settings(options, settings | {"target_accept": target}) for target in targets]


def _with_settings(options: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """The options, with the settings of NUTS where the installed PyMC looks for them."""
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
    if given.pop("nuts_sampler") != "nutpie" or not isinstance(given["progressbar"], bool):
        return None
    if given.keys() - _NUTPIE_NAMES.keys() or settings.keys() & {"backend", "gradient_backend"}:
        return None
    renamed = {_NUTPIE_NAMES[name]: value for name, value in given.items()}
    return renamed | {"save_warmup": False} | settings
