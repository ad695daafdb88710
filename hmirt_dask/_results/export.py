"""Every subject's scores as a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._progress import progress as show_progress
from hmirt_dask._results import diagnostics, files
from hmirt_dask._results.percentiles import Percentiles
from hmirt_dask._results.source import Source, as_fit, blocks, is_fit, url_of
from hmirt_dask._results.verdict import meets_standard
from hmirt_dask._store import scores as stored

MAX_PLAUSIBLE_VALUES = 1000

_CELLS_AT_ONCE = 2**20
_WRITERS = {".csv": files.write_csv, ".parquet": files.write_parquet}


def export(
    source: Source,
    *,
    out: PathLike | None = None,
    interval: float | None = None,
    plausible_values: int = 0,
    scale: Sequence[float] | None = None,
    percentiles: bool = False,
    seed: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset | None:
    """Write the scores of a fit or a scores store to `out`, a .csv or .parquet file or URL.

    With no `out`, return the same columns in memory. They are `subject`, `<trait>_mean` and
    `<trait>_sd` for every trait, those asked for here, and then the cohort's own.

    interval          A level such as 0.9: adds `<trait>_lower` and `<trait>_upper`.
    plausible_values  How many draws to add from each subject's posterior, as `<trait>_pv1`, ...
                      They condition on the responses alone, not on any background variable.
    scale             (mean, sd) to report on, such as (500, 100), instead of (0, 1).
    percentiles       Add `<trait>_percentile`, the rank of the mean within this cohort.
    seed              For the plausible values. By default the store's own.
    """
    url = url_of(source)
    centre, unit = _scale(scale)
    count = values.whole(
        plausible_values, "The number of plausible values", 0, MAX_PLAUSIBLE_VALUES
    )
    if interval is not None:
        values.number(interval, "The interval's level, such as 0.9,", 0.01, 0.9999)
    if out is not None:
        write = _WRITERS.get("." + str(out).rpartition(".")[2].lower())
        if write is None:
            raise InputError(f"{out}: the output's name must end in .csv or .parquet.")
        files.check_file(out, overwrite, url)
    tree = stored.open_scores(url)
    _check_whole(source, tree)
    seed = values.whole(int(tree.attrs["seed"]) if seed is None else seed, "The seed", 0, 2**63 - 1)
    if tree.attrs["hmirt_kind"] == "fit":
        computed = diagnostics.joined(diagnostics.free_draws(as_fit(url)))
        if not meets_standard(*computed).all():
            log.warning("The fit %s has not converged; `hmirt summary` says what to do.", url)

    scores = tree["scores"].to_dataset()
    ranks = Percentiles(scores) if percentiles else None
    parts = _Columns(scores, interval, count, seed, centre, unit, ranks).parts(progress)
    if out is not None and write:
        write(out, parts)
        return None
    held = list(parts)
    joined = {name: ("subject", np.concatenate([part[name] for part in held])) for name in held[0]}
    return xr.Dataset(joined)


def _check_whole(source: Source, tree: xr.DataTree) -> None:
    """The store is what gets exported, so refuse an object that holds only a part of it."""
    given = source.children.get("scores") if isinstance(source, xr.DataTree) else source
    if isinstance(given, xr.DataTree | xr.Dataset) and any(
        given.sizes.get(dim) != tree["scores"].sizes[dim] for dim in ("subject", "trait")
    ):
        raise InputError(
            f"These are not all the scores of {tree.attrs['url']}. Export them whole, and "
            "select from the result."
        )
    if is_fit(source) and any(
        source["posterior"].sizes.get(dim) != tree.attrs[f"{dim}s"] for dim in ("chain", "draw")
    ):
        raise InputError(
            f"The scores of {tree.attrs['url']} come from other chains or draws than these. Give "
            "its path to export them, or use score(data, fit) for scores from these draws."
        )


def _scale(scale: Sequence[float] | None) -> tuple[float, float]:
    pair = values.sequence((0, 1) if scale is None else scale)
    if len(pair) != 2:
        raise InputError(f"A scale is a mean and an SD, such as (500, 100), not {scale!r}.")
    centre = values.number(pair[0], "The scale's mean")
    return centre, values.number(pair[1], "The scale's SD", 1e-6)


@dataclass
class _Columns:
    scores: xr.Dataset
    level: float | None
    count: int
    seed: int
    centre: float
    unit: float
    ranks: Percentiles | None

    def parts(self, show: bool) -> Iterator[dict[str, np.ndarray]]:
        """The table in order, in pieces whose size does not grow with its width."""
        scores = self.scores
        if self.level is None and not self.count:
            scores = scores.drop_vars(["skewness", "factor"])
        width = scores.sizes["trait"]
        step = max(1, _CELLS_AT_ONCE // (width * (2 + self.count + (width if self.count else 0))))
        carried: dict[str, str] | None = None
        with show_progress("Exporting", scores.sizes["subject"], show=show) as advance:
            for rows, block in blocks(scores):
                for first in range(0, block.sizes["subject"], step):
                    part = block.isel(subject=slice(first, first + step))
                    columns = self._own(part, rows.start + first)
                    further = stored.columns_of(part)
                    carried = _free_names(list(further), columns) if carried is None else carried
                    yield columns | {carried[name]: v.values for name, v in further.items()}
                advance(rows.start + block.sizes["subject"])

    def _own(self, part: xr.Dataset, start: int) -> dict[str, np.ndarray]:
        def scaled(theta: np.ndarray) -> np.ndarray:
            return self.centre + self.unit * theta.astype(float)

        mean = part["mean"].values
        groups = [{"mean": scaled(mean), "sd": self.unit * part["sd"].values}]
        if self.level is not None:
            lower, upper = stored.interval(part, self.level)
            groups.append({"lower": scaled(lower), "upper": scaled(upper)})
        if self.ranks is not None:
            groups.append({"percentile": self.ranks(mean)})
        if self.count:
            draws = stored.plausible_values(part, self.count, seed=self.seed, start=start)
            groups.append({f"pv{k}": scaled(draw) for k, draw in enumerate(draws, 1)})
        return {"subject": part["subject"].values.astype(object)} | {
            f"{trait}_{suffix}": table[:, t].astype(np.float32)
            for group in groups
            for t, trait in enumerate(part["trait"].values)
            for suffix, table in group.items()
        }


def _free_names(further: list[str], own: dict[str, np.ndarray]) -> dict[str, str]:
    """Names for the cohort's columns that no column of scores has."""
    names = {name: name for name in further}
    for name in further:
        if name in own:
            while names[name] in own or names[name] in further:
                names[name] = f"cohort_{names[name]}"
            log.warning('The cohort\'s column "%s" is written as "%s".', name, names[name])
    return names
