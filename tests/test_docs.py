"""The manual's code runs, its links lead somewhere, and its site is complete."""

import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jadmm
from docs import rules

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted([*ROOT.glob("docs/**/*.md"), *ROOT.glob("benchmarks/**/*.md")]),
]
LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)")


def prose(page):
    return re.sub(r"```.*?```|\$\$.*?\$\$|\$[^$\n]+\$", "", page.read_text(), flags=re.S)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: str(page.relative_to(ROOT))
)
def test_code_blocks_run(page, tmp_path, pytestconfig):
    """In a new process, a page starts from JAX's defaults and its settings reach no other test."""
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page)))
    strict = {**os.environ, "JAX_NUMPY_RANK_PROMOTION": "raise"}
    filters = [f"-W{line}" for line in pytestconfig.getini("filterwarnings")]
    result = subprocess.run(
        [sys.executable, *filters, script], cwd=tmp_path, env=strict, capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in LINK.findall(prose(page))]
    assert len(links) > len(PAGES)
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_table_of_rules_is_that_of_the_code():
    assert rules.updated(rules.PAGE.read_text()) == rules.PAGE.read_text()


def test_the_gallery_has_every_example():
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    assert [
        path.name for path in (ROOT / "examples").glob("*.py") if path.name not in gallery
    ] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Each built page's HTML, by its path."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    result = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*.html")}


@pytest.mark.slow
def test_the_reference_has_every_public_name(site):
    modules = {found.name for found in pkgutil.iter_modules(jadmm.__path__) if found.name[0] != "_"}
    names = [f"jadmm.{name}" for name in set(jadmm.__all__) - modules]
    for module in (importlib.import_module(f"jadmm.{name}") for name in modules):
        names += [f"{module.__name__}.{name}" for name in module.__all__]
    reference = "".join(text for path, text in site.items() if path.startswith("reference"))
    shown = set(re.findall(r'id="(jadmm[\w.]*)"', reference))
    shown |= {re.sub(r"^(jadmm\.methods)\.[a-z]+(?=\.)", r"\1", name) for name in shown}  # its file
    assert [name for name in names if name not in shown] == []


@pytest.mark.slow
def test_formulas_are_drawn_and_no_page_needs_the_network(site):
    assert "<mfrac>" in site["index.html"]
    for path, text in site.items():
        outside_code = re.sub(r"<(code|script)\b.*?</\1>", "", text, flags=re.S)
        assert re.findall(r".{0,30}(?:\\[A-Za-z]+|\$).{0,30}", outside_code) == [], path
        assert not re.search(r'<(script|link|img)\b[^>]*(src|href)="(https?:)?//', text), path
