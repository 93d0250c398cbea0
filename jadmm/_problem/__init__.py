"""The problem, its named terms, the analysis of its sparsity and its smoothness constants."""

from .problem import Point, Problem, named_terms

__all__ = ["Point", "Problem", "named_terms"]
