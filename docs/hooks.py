"""What MkDocs needs so that the same pages read well both in the repository and on the site."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"(?<!!)\[([^\]]*)\]\((\.\./[^)#]*)[^)]*\)")
FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\s*\\[(\[](.*?)\\[)\]]\s*(</\2>)', re.S)
TIGHT = re.compile(r"<mo([^>]*>&#x0(?:007C|2016|002F);)")
PLAIN_BAR = re.compile(r"<mo((?![^>]*stretchy)[^>]*>&#x0(?:007C|2016);)")


class Reference(griffe.Extension):
    """Adjusts what mkdocstrings has read from the package."""

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Of a class that users do not subclass, only what its docstring names is public."""
        if cls.name in ("Loss", "Problem") and cls.docstring:
            for name, member in cls.members.items():
                if f"`{name}`" not in cls.docstring.value:
                    member.docstring = None  # and so it is not shown

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        """A module's own functions come first, as they are written, and then its classes."""
        own = [name for name, member in mod.members.items() if not member.is_alias]
        if mod.exports:
            mod.exports.sort(key=lambda name: own.index(name) if name in own else len(own))

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Shows a doctest as code. Markdown would take `>>>` for a quotation."""
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = re.sub(
                r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.M
            )


def on_config(config: Any) -> None:
    """Leaves out of the menu the pages that do not exist. A page that it lacks is a warning."""
    for section in config.nav:
        for pages in section.values():
            pages[:] = [page for page in pages if (ROOT / "docs" / page).exists()]


def on_files(files: Any, config: Any) -> None:
    """Gives each example a page with its code."""
    for path in sorted((ROOT / "examples").glob("*.py")):
        text = f"# examples/{path.name}\n\n````python\n{path.read_text('utf-8')}````\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=text))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """A link that leaves docs/ goes to the example's page, or to the home page, or becomes text."""
    folder = posixpath.dirname(page.file.src_uri)

    def relinked(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join("docs", folder, link[2]))
        if target.startswith("docs/"):
            return link[0]
        if target != "README.md" and not re.fullmatch(r"examples/\w+\.py", target):
            return link[1]
        target = "index.md" if target == "README.md" else target.removesuffix(".py") + ".md"
        return f"[{link[1]}]({posixpath.relpath(target, folder or '.')})"

    return LINK.sub(relinked, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Turns TeX into MathML, which a browser draws with no script and no network."""

    def drawn(formula: re.Match[str]) -> str:
        tex = html.unescape(formula[3]).replace("{aligned}", "{align*}")
        tex = re.sub(r"\\arg\b|\\arg(?=_)", r"\\operatorname{arg}", tex)
        display = "block" if formula[2] == "div" else "inline"
        # A browser would space a bar or a slash as it does a plus sign.
        mathml = TIGHT.sub(r'<mo lspace="0" rspace="0"\1', convert(tex, display=display))
        # It would also stretch a plain bar to the whole line's height, and not its partner.
        mathml = PLAIN_BAR.sub(r'<mo stretchy="false"\1', mathml)
        return formula[1] + mathml + formula[4]

    return FORMULA.sub(drawn, content)
