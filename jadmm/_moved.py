"""Keeps the earlier names of modules importable, since pickles name a class by its module."""

import importlib
import sys

PUBLISHED = ("asvrg", "batch", "opg", "sag", "scas", "sdca", "stoc", "svrg")
DEFAULT = ("auto", "envelope", "preconditioned_asvrg", "prox_newton", "smoothing", "working_set")
MOVED = {
    "_program": "_base.program",
    "_pytree": "_base.pytree",
    "_structure": "_problem.structure",
    "_terms": "_problem.terms",
    "methods._explain": "_explain",
    "methods._rules": "methods.default.rules",
    **{f"methods.{name}": f"methods.published.{name}" for name in PUBLISHED},
    **{f"methods.{name}": f"methods.default.{name}" for name in DEFAULT},
}

for old, new in MOVED.items():
    sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
