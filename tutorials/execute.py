"""Run the notebooks and save their outputs. With --quick, run them small and save nothing."""

import argparse
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path, help="all of them by default")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
os.environ["QSI_QUICK"] = "1" if options.quick else ""

for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=1800, record_timing=False, resources=resources).execute()
    if not options.quick:
        nbformat.write(notebook, path)
