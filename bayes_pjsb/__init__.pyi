from . import datasets as datasets
from .api.fit import Fit as Fit
from .api.model import Model as Model
from .api.posterior import Posterior as Posterior
from .api.storage import load as load
from .bayes.distributions import RPGJSB1 as RPGJSB1
from .bayes.distributions import RPGJSB2 as RPGJSB2
from .data.files import read_table as read_table
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataError as DataError
from .errors import DataWarning as DataWarning
from .errors import SpecError as SpecError
from .estimation.priors import Prior as Prior
from .family.frozen import rpgjsb1 as rpgjsb1
from .family.frozen import rpgjsb2 as rpgjsb2

__version__: str
