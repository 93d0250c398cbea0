"""Writes the table of rules into which-method.md. Run it from the root: python -m docs.rules"""

import re
from pathlib import Path

from jadmm.methods.default.rules import RULES

PAGE = Path(__file__).with_name("which-method.md")


def updated(text: str) -> str:
    lines = ["| Rule | When | Method | Why |", "|---|---|---|---|"]
    lines += [f"| `{r.name}` | {r.when} | `{r.method}` | {r.reason} |" for r in RULES]
    table = "<!-- rules -->\n\n" + "\n".join(lines) + "\n\n<!-- end -->"
    return re.sub(r"<!-- rules -->.*?<!-- end -->", table, text, flags=re.S)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text()))
