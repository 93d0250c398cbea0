"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
from pathlib import Path

import pytest

import jadmm

ROOT = Path(jadmm.__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jadmm").rglob("*.py")
}


def imported(module):
    """The package's modules that this one names in an import, wherever in the file that stands."""
    package = module.split(".")[: None if FILES[module].name == "__init__.py" else -1]
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            parents = package[: len(package) - node.level + 1]
            base = ".".join([*parents, node.module] if node.module else parents)
            for alias in node.names:
                yield name if (name := f"{base}.{alias.name}") in FILES else base


IMPORTS = {module: set(imported(module)) - {module} for module in FILES}


def layer(module):
    return module.split(".")[1]


def test_no_module_imports_itself_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_no_package_does():
    graph = {}
    for module in FILES.keys() - {"jadmm"}:
        graph.setdefault(layer(module), set()).update(map(layer, IMPORTS[module]))
    graph = {name: below - {name} for name, below in graph.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize("package", ["_kkt", "_verify", "_drivers.sharing"])
def test_the_shared_packages_know_no_method(package):
    own = {module for module in FILES if module.startswith(f"jadmm.{package}")}
    used = {layer(other) for module in own for other in IMPORTS[module] - own}
    assert "_linalg" in used and not used & {"methods", "_drivers"}


def test_no_driver_imports_the_insides_of_a_method():
    used = {other for m in FILES if m.startswith("jadmm._drivers") for other in IMPORTS[m]}
    # The interface, the table of rules, and the ADMM step that all the methods share.
    allowed = {
        "jadmm.methods",
        *(f"jadmm.methods.{name}" for name in ("_base", "default.auto", "default.either", "_admm")),
    }
    of_methods = {name for name in used if layer(name) == "methods"}
    assert of_methods and of_methods <= allowed
