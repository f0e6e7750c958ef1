"""Streaming sketches: counts with bounds, in fixed memory.

Every family has the same verbs: `update`, `merge`, `estimate`, `to_bytes` and `from_bytes`. Names
load on first use, so a program pays only for the families it uses.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_MODULE_OF = {
    "AdaptiveSampling": "_cvm",
    "CVM": "_cvm",
    "Estimate": "_sketch",
    "SketchError": "_sketch",
}

__all__ = ["CVM", "AdaptiveSampling", "Estimate", "SketchError"]

if TYPE_CHECKING:
    from sketches._cvm import CVM, AdaptiveSampling
    from sketches._sketch import Estimate, SketchError
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
