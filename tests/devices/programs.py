"""Reads a traced program as one platform would run it."""

import jax
from jax.extend import core


def equations(jaxpr, platform="cuda"):
    """Every equation, but of a `platform_dependent` only those in the platform's branch."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        inners = list(core.jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            pairs = zip(inners, platforms, strict=True)
            inners = [next(inner for inner, names in pairs if names is None or platform in names)]
        for inner in inners:
            yield from equations(inner, platform)


def longest_scan(function, *args, platform="cuda"):
    found = equations(jax.make_jaxpr(function)(*args), platform)
    return max((e.params["length"] for e in found if e.primitive.name == "scan"), default=0)


def precisions(function, *args):
    """For each matrix product, whether it asks for full precision."""
    found = equations(jax.make_jaxpr(function)(*args))
    products = (e for e in found if e.primitive.name == "dot_general")
    return ["HIGHEST" in str(product.params["precision"]) for product in products]
