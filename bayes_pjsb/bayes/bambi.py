"""The distributions as a family for Bambi."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from bayes_pjsb.bayes.distributions import DISTRIBUTIONS
from bayes_pjsb.bayes.tensor_ops import PYTENSOR
from bayes_pjsb.family.density import Shape, inside
from bayes_pjsb.family.links import LINKS
from bayes_pjsb.family.ops import NUMPY, Tensor


def _location(psi: Any) -> dict[str, Any]:
    """The linear predictor behind Bambi's psi, if it is in the graph: psi itself rounds to 1 too soon."""
    for node in ancestors([psi]) if isinstance(psi, Variable) else ():
        if hasattr(node.tag, "linear_predictor"):
            return {"eta": pt.broadcast_to(node.tag.linear_predictor, psi.shape)}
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
    shape = Shape(family, kernel, link, q)
    try:
        import bambi
    except ImportError:
        raise ImportError(
            'bambi_family needs Bambi. Install it with: pip install "bayes-pjsb[bambi]"'
        ) from None
    base = DISTRIBUTIONS[family]

    def dist(cls: type, /, psi: Any, **others: Any) -> Tensor:
        return base.dist(**_location(psi), q=shape.q, kernel=kernel, link=link, **others)

    def symbolic_inverse(eta: Tensor) -> Tensor:
        psi = inside(PYTENSOR, LINKS[link].inverse(PYTENSOR, eta))
        psi.tag.linear_predictor = eta
        return psi

    def inverse(eta: Any) -> Any:
        # Adding to zeros keeps the labels of an xarray argument.
        return 0 * eta + inside(NUMPY, shape.from_link(eta))

    spreads = {"delta": 2.5, "alpha": 1.5} if shape.free_alpha else {"delta": 2.5}
    distribution = type(base)(base.__name__, (base,), {"dist": classmethod(dist)})
    likelihood = bambi.Likelihood(base.__name__, ["psi", *spreads], "psi", distribution)
    # Under one of its own names, Bambi would put its own functions in place of these.
    quantile_link = bambi.Link(f"{link}_quantile", shape.to_link, inverse, symbolic_inverse)
    result = bambi.Family(family, likelihood, {"psi": quantile_link, **dict.fromkeys(spreads, "log")})
    result.set_default_priors(
        {name: bambi.Prior("LogNormal", mu=0, sigma=sd) for name, sd in spreads.items()}
    )
    return result
