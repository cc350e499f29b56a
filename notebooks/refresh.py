"""Run the notebooks that are named, or else all, and store their outputs in them.

A cell whose metadata has `"figure": NAME` also gives the docs their `figures/NAME.png`.
"""

import base64
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent

for path in map(Path, sys.argv[1:] or sorted(HERE.glob("*.ipynb"))):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=path.parent)
    nbformat.write(notebook, path)
    for cell in notebook.cells:
        if name := cell.metadata.get("figure"):
            picture = base64.b64decode(cell.outputs[-1].data["image/png"])
            (HERE.parent / "docs" / "figures" / f"{name}.png").write_bytes(picture)
