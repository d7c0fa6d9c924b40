"""Quantile regression for rates, proportions and scores, built on PyMC."""

from importlib.util import find_spec

import lazy_loader

__version__ = "0.2.0"

# The public names are listed in __init__.pyi, and each loads on first use: PyMC alone takes seconds.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)

# help() and "import *" load every listed name, which must work without the optional scikit-learn.
if not find_spec("sklearn"):
    __all__.remove("RPGJSBRegressor")


def __dir__() -> list[str]:
    return list(__all__)
