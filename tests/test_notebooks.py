"""The notebooks run, and are saved with outputs that are fit to read."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)


def assert_clean_with_a_figure(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    # What a slider's callback raises or prints lands in the widget's state, not in the cell.
    for widgets in notebook.metadata.get("widgets", {}).values():
        for widget in widgets["state"].values():
            outputs += widget["state"].get("outputs", [])
    assert [out for out in outputs if out["output_type"] == "error" or out.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(^|\s)(/[\w.-]+){2,}|[A-Z]:\\", text), "an output shows a path on this machine"


@pytest.fixture(scope="session")
def kernel(tmp_path_factory):
    """One for all the notebooks, since importing the libraries takes as long as most of them do."""
    manager = AsyncKernelManager()
    environment = {
        name: value for name, value in os.environ.items() if name != "MPLBACKEND"
    }  # To draw inline.
    run_sync(manager.start_kernel)(cwd=tmp_path_factory.mktemp("notebooks"), env=environment)
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@each_notebook
def test_notebook_runs(file, kernel):
    notebook = nbformat.read(file, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))  # No name comes from another notebook.
    client = NotebookClient(notebook, km=kernel, timeout=900)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert_clean_with_a_figure(notebook)


@each_notebook
def test_notebook_is_saved_with_the_outputs_of_one_run(file):
    notebook = nbformat.read(file, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert_clean_with_a_figure(notebook)
