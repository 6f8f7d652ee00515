"""The book's MyST markup as the plain Markdown that Jupyter can show."""

import os
import re
from functools import cache
from typing import Any

from . import sources

FOR_THE_WEB = "RIS_SISO_FOR_THE_WEB"
"""The environment variable that is set for a notebook whose outputs become a page of the book."""


def for_the_web() -> bool:
    return bool(os.environ.get(FOR_THE_WEB))


@cache
def _works() -> Any:
    from pybtex.database import parse_file  # slow to import, and seldom needed

    return parse_file(sources.ROOT / "book" / "references.bib").entries


def _citation(found: re.Match[str]) -> str:
    if (work := _works().get(found["key"])) is None:
        return found["key"]
    names = [
        " ".join(p.render_as("text") for p in a.rich_prelast_names + a.rich_last_names)
        for a in work.persons.get("author", ())
    ]
    authors = f"{names[0]} et al." if len(names) > 2 else " and ".join(names)
    year = work.fields.get("year", "no date")
    return f"{authors} ({year})" if found["kind"] == "t" else f"({authors}, {year})"


def _box(found: re.Match[str]) -> str:
    title, body = found["title"].strip() or found["kind"].capitalize(), found["body"].strip()
    if "dropdown" in found["options"]:
        return f"<details><summary>{title}</summary>\n\n{body}\n\n</details>"
    return "\n".join(f"> {line}" for line in [f"**{title}**", "", *body.splitlines()])


_RULES: list[tuple[str, Any]] = [
    (r"\{term\}`([^`<]*?)\s*(?:<[^`]*>)?`", r"\1"),
    (r"\{cite:(?P<kind>[tp])\}`(?P<key>[^`]*)`", _citation),
    # Jupyter does not count equations, so each goes by its label.
    (r"\{eq\}`([^`]*)`", r"(\1)"),
    (r"^\$\$ \(([\w-]+)\)$", r"\\tag{\1}\n$$"),
    (r"^\(([\w-]+)\)=$", r'<a id="\1"></a>\n'),
    (r"^:::\{(?P<kind>\w+)\}(?P<title>[^\n]*)\n(?P<options>(?::\w+:[^\n]*\n)*)(?P<body>.*?)\n:::$", _box),
    (r"\[([^][]*)\]\(\.\./book/[^)]*\)", r"\1"),  # these pages do not come with a notebook
]


def plain(text: str) -> str:
    for pattern, replacement in _RULES:
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE | re.DOTALL)
    return text
