"""The distributions as a family for Bambi."""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from bayes_pjsb.bayes.distributions import DISTRIBUTIONS
from bayes_pjsb.bayes.tensor_ops import PYTENSOR
from bayes_pjsb.family.density import inside
from bayes_pjsb.family.family import Family
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.family.ops import NUMPY, Tensor


class _InverseLink(OpFromGraph):  # type: ignore[misc]
    """The inverse link as one node, which stays whole while PyMC rewrites the graph."""


def _location(psi: Any) -> dict[str, Any]:
    """The linear predictor behind Bambi's psi, if it is in the graph: psi itself rounds to 1 too soon."""
    if not isinstance(psi, Variable):
        return {"psi": psi}
    for node in ancestors([psi]):
        if node.owner is not None and isinstance(node.owner.op, _InverseLink):
            return {"eta": pt.broadcast_to(node.owner.inputs[0], psi.shape)}
    return {"psi": psi}


def bambi_family(
    q: float = 0.5, family: str = "rpgjsb1", kernel: str = "logistic", link: str = "logit"
) -> Any:
    """A `bambi.Family` whose formula models psi, the q-quantile. It needs the extra ``bambi``.

    Its other parameters, delta and (for RPGJSB1) alpha, have log links and take formulas of their own.
    Without one, delta is LogNormal(0, 2.5) and alpha LogNormal(0, 1.5).

    Examples
    --------
    >>> import bambi, bayes_pjsb as pj
    >>> model = bambi.Model("share ~ scale(income)", pj.datasets.load_engel(), family=pj.bambi_family(q=0.9))
    >>> model.family.likelihood.params
    ['psi', 'delta', 'alpha']
    """
    chosen = Family(family, kernel, link, q)
    try:
        import bambi
    except ImportError:
        raise ImportError(
            'bambi_family needs Bambi. Install it with: pip install "bayes-pjsb[bambi]"'
        ) from None
    family = chosen.name
    link = chosen.link
    base = DISTRIBUTIONS[family]

    # For weighted(), Bambi reads the parameters' names from this signature and passes them by position.
    def dist(cls: type, /, psi: Any, delta: Any, alpha: Any = None, **options: Any) -> Tensor:
        if alpha is not None:
            options["alpha"] = alpha
        return base.dist(**_location(psi), delta=delta, q=chosen.q, kernel=kernel, link=link, **options)

    def symbolic_inverse(eta: Tensor) -> Tensor:
        given = pt.as_tensor_variable(eta).type()
        psi = inside(PYTENSOR, LINKS[link].inverse(PYTENSOR, given))
        return _InverseLink([given], [psi], inline=True)(eta)

    def inverse(eta: Any) -> Any:
        # Adding to zeros keeps the labels of an xarray argument.
        return 0 * eta + inside(NUMPY, chosen.from_link(eta))

    spreads = {"delta": 2.5, "alpha": 1.5} if chosen.free_alpha else {"delta": 2.5}
    distribution = type(base)(base.__name__, (base,), {"dist": classmethod(dist)})
    likelihood = bambi.Likelihood(base.__name__, ["psi", *spreads], "psi", distribution)
    # Under one of its own names, Bambi would put its own functions in place of these.
    quantile_link = bambi.Link(f"{link}_quantile", chosen.to_link, inverse, symbolic_inverse)
    result = bambi.Family(family, likelihood, {"psi": quantile_link, **dict.fromkeys(spreads, "log")})
    priors = {name: bambi.Prior("LogNormal", mu=0, sigma=sd) for name, sd in spreads.items()}
    result.set_default_priors(priors)
    return result
