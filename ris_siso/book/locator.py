"""The locator that the reader builds, so that a chapter can import the pieces of the chapters before it.

Its code is the cell tagged `whole` in the notebook `locator`.
"""

import json

from . import sources

_cells = json.loads((sources.ROOT / "notebooks" / "locator.ipynb").read_text(encoding="utf-8"))["cells"]
exec("".join(next(cell["source"] for cell in _cells if "whole" in cell["metadata"].get("tags", ()))))
