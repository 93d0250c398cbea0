"""Marks for the cases of a parametrised test."""

import pytest


def slow_except(names, *quick):
    """The names as pytest's parameters, all marked slow but those in `quick`."""
    assert set(quick) <= set(names), f"{quick} are not all among the cases"
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]
