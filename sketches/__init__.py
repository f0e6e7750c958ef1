"""Streaming sketches: counts with bounds, in fixed memory.

Every family has the same verbs: `update`, `merge`, `estimate`, `to_bytes` and `from_bytes`. Names
load on first use, so a program pays only for the families it uses.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_MODULE_OF = {
    "CountMin": "_count_min",
    "CVM": "_cvm",
    "AdaptiveSampling": "_cvm",
    "DelphicUnion": "_delphic",
    "Box": "_delphic_sets",
    "DelphicSet": "_delphic_sets",
    "Interactions": "_delphic_sets",
    "Term": "_delphic_sets",
    "HyperLogLog": "_hyperloglog",
    "KMV": "_kmv",
    "Discardinality": "_kmv",
    "GrowingSample": "_kmv",
    "OmniSketch": "_omnisketch",
    "OmniSketchS0": "_omnisketch_s0",
    "TurnstileOmniSketch": "_omnisketch_turnstile",
    "AveragedRecordinality": "_recordinality",
    "Hybrid": "_recordinality",
    "Recordinality": "_recordinality",
    "Estimate": "_sketch",
    "SketchError": "_sketch",
}

__all__ = [
    "CVM",
    "KMV",
    "AdaptiveSampling",
    "AveragedRecordinality",
    "Box",
    "CountMin",
    "DelphicSet",
    "DelphicUnion",
    "Discardinality",
    "Estimate",
    "GrowingSample",
    "Hybrid",
    "HyperLogLog",
    "Interactions",
    "OmniSketch",
    "OmniSketchS0",
    "Recordinality",
    "SketchError",
    "Term",
    "TurnstileOmniSketch",
]

if TYPE_CHECKING:
    from sketches._count_min import CountMin
    from sketches._cvm import CVM, AdaptiveSampling
    from sketches._delphic import DelphicUnion
    from sketches._delphic_sets import Box, DelphicSet, Interactions, Term
    from sketches._hyperloglog import HyperLogLog
    from sketches._kmv import KMV, Discardinality, GrowingSample
    from sketches._omnisketch import OmniSketch
    from sketches._omnisketch_s0 import OmniSketchS0
    from sketches._omnisketch_turnstile import TurnstileOmniSketch
    from sketches._recordinality import AveragedRecordinality, Hybrid, Recordinality
    from sketches._sketch import Estimate, SketchError
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
