"""Homogenization of fully nonlinear elliptic (Hamilton–Jacobi–Bellman) operators.

The names in `__all__` are the public interface; the modules behind them are private. Each is
imported on first use, so that `import fehomog` loads neither DOLFINx nor VTK.
"""

from importlib import import_module
from typing import Any

import lazy_loader

from fehomog.support.abort import abort_on_uncaught_exceptions

__version__ = "0.1.0"

abort_on_uncaught_exceptions()
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    try:
        return _load(name)
    except (ImportError, RuntimeError):
        import_module("fehomog.fem")  # if DOLFINx is the cause, this says what to install
        raise
