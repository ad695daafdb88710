"""Run the notebooks, and store them with their outputs: `python notebooks/refresh.py [FILE...]`.

They run in a temporary folder, which the outputs then call ".".
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    metadata = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as name:
        folder = os.path.realpath(name)
        client = NotebookClient(
            notebook,
            config=Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}}),
            resources={"metadata": {"path": folder}},
            record_timing=False,
            coalesce_streams=True,
        )
        client.execute(env=os.environ | {"TMPDIR": folder})
    slim(notebook)
    notebook.metadata = nbformat.from_dict(metadata)
    text = nbformat.writes(notebook).replace(f"file://{folder}", ".").replace(folder, ".")
    path.write_text(text + "\n", "utf-8")


def slim(notebook: nbformat.NotebookNode) -> None:
    """Leave xarray's objects as text, and drop Dask's own log."""
    for cell in notebook.cells:
        for output in list(cell.get("outputs", ())):
            data = output.get("data", {})
            if data.get("text/plain", "").startswith("<xarray."):
                data.pop("text/html", None)
            if "image/png" in data:
                data["image/png"] = with_few_colours(data["image/png"])
            if re.fullmatch(r"(.* - distributed\..*\n)+", output.get("text", "")):
                cell.outputs.remove(output)


def with_few_colours(png: str) -> str:
    """A third of the size. Both are in base 64."""
    smaller = io.BytesIO()
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    image.quantize(128, Image.Quantize.FASTOCTREE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


if __name__ == "__main__":
    for file in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(file))
