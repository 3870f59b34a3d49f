"""R's cplm and pscl for Python: Tweedie, count and joint claim models from R formulas.

The public interface is the names in ``cplm_py.__all__`` and the methods and slots of the results
that they return. Everything in the subpackages is private and may change in any release.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

# __init__.pyi lists the public names; each is imported when it is first used.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
