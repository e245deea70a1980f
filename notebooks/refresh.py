"""Runs the notebooks, all or those named, and stores their output without this machine's details."""

import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=1800, record_timing=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Warnings begin with the path of the file that gave them.
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
    nbformat.write(notebook, path)
    print(path.name, flush=True)
