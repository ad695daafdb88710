"""Files to try the Enem import on, without INEP's download."""

from pathlib import Path

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._sources.enem.generate import generate


def simulate_enem_files(*, out: PathLike, subjects: int = 10_000, seed: int = 0) -> Path:
    """Write made-up candidate and item files in INEP's layout of 2017, for `import_enem`.

    `out` is a local folder, new or empty, and is returned. A candidate takes about 450 bytes.
    """
    subjects = values.whole(subjects, "The number of subjects", 1, 10**8)
    seed = values.whole(seed, "The seed", 0, 2**63 - 1)
    url = _files.to_url(out)
    folder = Path(url)
    if "://" in url or (folder.exists() and (not folder.is_dir() or any(folder.iterdir()))):
        raise InputError(f"{out} must be a local folder that is new or empty. Choose another.")
    generate(folder, subjects, seed=seed)
    return folder
