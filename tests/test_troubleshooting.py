"""The page "My frame gives no good fix" quotes every message, and nothing that is no message."""

import ast
import re

import pytest
from cases import ROOT

PACKAGE = ROOT / "ris_siso"
PAGE = (ROOT / "book" / "troubleshooting.md").read_text(encoding="utf-8")
QUOTES = [quote for row in re.findall(r"(?m)^\| (`.*?`) \|", PAGE) for quote in re.findall("`(.*?)`", row)]
NOT_OF_FRAMES = {"atomic", "points", "ray_files", "scenario_files", "sionna"}
MODULES = [path for path in sorted(PACKAGE.glob("files/*.py")) if path.stem not in NOT_OF_FRAMES]
MODULES += [path for path in sorted(PACKAGE.glob("estimators/**/*.py")) if path.stem != "candidates"]
NOT_MESSAGES = {"prior", "write_capture"}  # functions that do not read or locate
ONLY_PASSES_ON = re.compile(r"^[\s:;,]*$")


def text_of(node):
    parts = [n for n in ast.walk(node) if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    return "".join(part.value for part in sorted(parts, key=lambda part: (part.lineno, part.col_offset)))


def messages(node):
    """What is raised or made into an error or a cause, and the sentences that functions yield or return."""
    if isinstance(node, ast.FunctionDef) and node.name in NOT_MESSAGES:
        return
    name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    if name.endswith("Error") or (isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "cause"):
        yield text_of(node)
    elif isinstance(node, ast.Yield | ast.Return) and isinstance(node.value, ast.Constant | ast.JoinedStr):
        yield from filter(lambda text: "; " in text, [text_of(node)])
    else:
        for child in ast.iter_child_nodes(node):
            yield from messages(child)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_each_message_has_its_entry(path):
    texts = [text for text in messages(ast.parse(path.read_text(encoding="utf-8"))) if not ONLY_PASSES_ON.match(text)]
    assert [text for text in texts if not any(quote in text for quote in QUOTES)] == []


def test_each_entry_is_a_message():
    sources = "\n".join(text_of(ast.parse(path.read_text(encoding="utf-8"))) for path in PACKAGE.glob("**/*.py"))
    assert len(QUOTES) > 50
    assert [quote for quote in QUOTES if quote not in sources] == []
