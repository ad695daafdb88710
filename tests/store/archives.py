"""What the writers of the stored formats' fixtures share."""

import contextlib
import signal
import tempfile
import zipfile
from pathlib import Path
from unittest.mock import patch

import hmirt_dask as hm
from hmirt_dask._fit.conditional import ConditionalSampler


def stop_after(iterations, cohort, **options):
    """Start a fit, and press Ctrl-C during the last of so many iterations."""
    real = ConditionalSampler.step

    def interrupted(sampler, remaining):
        if sampler.iteration == iterations - 1:
            signal.raise_signal(signal.SIGINT)
        return real(sampler, remaining)

    with patch.object(ConditionalSampler, "step", interrupted):
        return hm.fit(cohort, **options).attrs["work"]


@contextlib.contextmanager
def archived(name, *inputs):
    """Work in a new folder, and keep its files in a new zip. It and `inputs` become /data."""
    target = Path(__file__).resolve().with_name(name)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield
        with zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(path for path in Path().rglob("*") if path.is_file()):
                content = path.read_bytes()
                if path.suffix == ".json":
                    for place in Path.cwd(), *inputs:
                        content = content.replace(bytes(place), b"/data")
                archive.writestr(path.as_posix(), content, zipfile.ZIP_DEFLATED)
