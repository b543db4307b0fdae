"""Model factories. Each takes counts and keywords, and returns a ``pymc.Model``."""

import lazy_loader as _lazy

# __init__.pyi lists them. Their modules begin with an underscore, so as not to hide the factories.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
