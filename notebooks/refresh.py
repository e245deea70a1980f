"""Runs the notebooks, all or those named, and stores their output without this machine's details."""

import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat


def is_kept(output):
    """Warnings begin with the path of the file that gave them, and progress leaves an empty line."""
    return output.get("name") != "stderr" and output.get("data") != {"text/html": ""}


for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=1800, record_timing=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(is_kept, cell.outputs))
    nbformat.write(notebook, path)
    print(path.name, flush=True)
