"""The notebooks, and a fit's manners in a real kernel."""

import re
import tempfile
import time
from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import KernelManager
from nbclient import NotebookClient
from traitlets.config import Config

import hmirt_dask as hm

pytestmark = pytest.mark.slow


FOLDER = Path(__file__).parents[1] / "notebooks"
SHOWN = {
    "1-first-fit": [
        "Trace of lambda[verbal]",
        "Least ESS",
        "ess_tail",
        "Groups and variables",
        "difficulty",
        "general_lower",
    ],
    "2-enem-on-a-cluster": ["Dashboard: http://127.0.0.1:", "On INEP", "MT_mean", "report.html"],
    "3-simulation-study": ["lambda[theta5]", "assumed", "general"],
    "4-groups-linking-and-dif": ["difference", "Flagged: q5", "group_mean", "area=urban"],
}
PATIENCE = 900
"""Seconds for every wait, there only to end a test that hangs."""


@pytest.fixture
def config(monkeypatch):
    """For a kernel on Unix sockets: a TCP port can be taken between its choice and its use."""
    with tempfile.TemporaryDirectory() as folder:  # A socket's path must be short.
        monkeypatch.setenv("IPYTHONDIR", folder)
        yield Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})


each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


@each_notebook
def test_a_notebook_is_stored_small_with_the_outputs_of_a_whole_run(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = str([cell.outputs for cell in cells])
    for text in [*SHOWN[path.stem], "image/png"]:
        assert text in outputs
    assert not re.findall(r"(?<![\w.+])/(?:tmp|home|Users|work|root|var)/[\w.-]+", outputs)
    assert path.stat().st_size < 250_000


@each_notebook
def test_a_notebook_runs(path, config, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    monkeypatch.setenv("HMIRT_NOTEBOOK_SIZE", "small")
    monkeypatch.delenv("HMIRT_ENEM_MICRODATA", raising=False)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    waits = dict.fromkeys(["timeout", "startup_timeout", "iopub_timeout"], PATIENCE)
    resources = {"metadata": {"path": tmp_path}}
    client = NotebookClient(notebook, config=config, resources=resources, **waits)
    outputs = [out for cell in client.execute().cells for out in cell.get("outputs", [])]
    for text in [*SHOWN[path.stem], "image/png"]:
        assert text in str(outputs)
    printed = "".join(out.get("text", "") for out in outputs)
    assert re.findall(r".*\wWarning: .*", printed) == [], "Python warned"


def test_a_kernel_shows_progress_and_an_interrupt_keeps_the_draws(config, tmp_path):
    manager = KernelManager(config=config)
    manager.start_kernel(cwd=str(tmp_path))
    kernel = manager.client()
    try:
        kernel.start_channels()
        kernel.wait_for_ready(PATIENCE)
        messages, stopped = [], []

        def watch(message):
            messages.append(message)
            store = tmp_path / "fit.zarr"
            if not stopped and "Sampling" in str(message["content"]):
                for _ in range(5 * PATIENCE):
                    if hm.open_fit(store)["posterior"].sizes["draw"]:
                        break
                    time.sleep(0.2)
                stopped.append(hm.open_fit(store)["posterior"]["lambda"].values)
                manager.interrupt_kernel()

        code = """
import hmirt_dask as hm
cohort = hm.simulate("paper-1", subjects=100, seed=1)
fit = hm.fit(cohort, out="fit.zarr", chains=1, warmup=10, draws=10**8, checkpoint_every=1)
fit"""
        reply = kernel.execute_interactive(code, output_hook=watch, timeout=PATIENCE)
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel()

    assert reply["content"]["status"] == "ok"
    (result,) = [m["content"]["data"] for m in messages if m["msg_type"] == "execute_result"]
    kept = hm.open_fit(tmp_path / "fit.zarr")["posterior"]["lambda"].values
    assert f"1 chain of {kept.shape[1]:,} draw" in result["text/html"]
    assert "Unfinished" in result["text/html"]
    assert (kept[:, : stopped[0].shape[1]] == stopped[0]).all()
    views = [m["content"]["data"]["text/html"] for m in messages if "display_data" in m["msg_type"]]
    assert any("━" in view for view in views), "the simulation has a bar"
    assert any("<b>Sampling: " in view for view in views[:-1])
    assert "Sampling: stopped." in views[-1]


def test_made_up_enem_files_never_replace_real_ones(tmp_path):
    real = tmp_path / "MICRODADOS_ENEM_2017.csv"
    real.write_text("real")
    with pytest.raises(hm.InputError, match="new or empty"):
        hm.simulate_enem_files(out=tmp_path, subjects=10)
    assert real.read_text() == "real"
