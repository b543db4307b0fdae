"""Bayesian epidemic models on PyMC that say when a fit should not be trusted."""

import lazy_loader as _lazy

from epibayes.files import shelter_caches as _shelter_caches
from epibayes.version import __version__ as __version__

# __init__.pyi lists the public names. Each is imported on first use, which keeps --help quick.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

_shelter_caches()
