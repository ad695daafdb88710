"""Every subject's scores as a table."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hmirt_dask._analyses.convergence import has_converged, warn_not_converged
from hmirt_dask._analyses.findings.slopes import falling_items, warn_of_falling
from hmirt_dask._analyses.scores.plausible import PlausibleValues
from hmirt_dask._analyses.scores.rescoring import two_sittings
from hmirt_dask._errors import InputError, counted, log, notes_shown, some
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._progress import progress as show_progress
from hmirt_dask._results.criteria import Request, read_criteria
from hmirt_dask._results.decisions import Decision
from hmirt_dask._results.scales import ReportingScale, enem_scales, linear_scale
from hmirt_dask._results.scores import UNKNOWN, Percentiles, StoredScores, measured
from hmirt_dask._store import scores as stored
from hmirt_dask._store import table_files as files
from hmirt_dask._store.fit import Source, candidate_stores, design_of, is_fit, read_fit, url_of
from hmirt_dask._store.frame_index import indexed
from hmirt_dask._text import printable

MAX_PLAUSIBLE_VALUES = 1000

_CELLS_AT_ONCE = 2**22
_WRITERS = {".csv": files.write_csv, ".parquet": files.write_parquet}
_METHOD_NOTES = {
    "joint": "each score is the posterior mean given the answers on all traits",
    "own": "each score is the posterior mean given the answers to that trait's own items",
    "wle": "each score is Warm's estimate from the answers to that trait's own items",
}


def export(
    source: Source,
    *,
    out: PathLike | None = None,
    interval: float | None = None,
    plausible_values: int = 0,
    scale: Sequence[float] | str | None = None,
    percentiles: bool = False,
    composite: Request = None,
    cut: Request = None,
    places: Request = None,
    empty_if_absent: bool = False,
    seed: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset | None:
    """Write every subject's scores to a file, or return them as a table.

    The columns are `subject`, `<trait>_mean` and `<trait>_sd` for every trait, those asked for
    here, the cohort's own, and `<trait>_answered` for every first-level trait. Where that is 0, the
    score rests on no answer on the trait. The mean is the score, and the SD its standard error.
    Then come the columns of composites, cuts and places, and `method` unless that is "joint".

    Parameters
    ----------
    source : DataTree or path
        A fit or the result of `score`, whole, or the store of either.
    out : path or URL, optional
        A .csv or .parquet file.
    interval : float, optional
        A level such as 0.9: adds `<trait>_lower` and `<trait>_upper`.
    plausible_values : int
        How many draws to add from each subject's posterior, as `<trait>_pv1`, ... They condition on
        the fit's [population] model, if it has one. Means, SDs and intervals never do.
    scale : (float, float) or "enem", optional
        (mean, sd), such as (500, 100), to report mean + sd θ; or "enem" for INEP's points, linked
        through the cohort's official scores or item parameters. Only that is the scale of the
        columns `official_<test>`.
    percentiles : bool
        Add `<trait>_percentile`, the rank of the mean among those of this cohort who answered
        something on the trait. It is empty for the others.
    composite : mapping, str or list of str, optional
        Weighted means of traits, as {"sisu": {"CH": 1, "MT": 4}} or "sisu: CH=1, MT=4". Each adds
        `<name>_mean` and `<name>_sd`, and any interval, percentile and plausible values.
    cut : mapping, str or list of str, optional
        For a trait or a composite, on the exported scale, as {"sisu": 0.8} or "sisu=0.8". It adds
        `<name>_above`, the chance that the true value lies above. Several cuts, as in
        {"MT": [450, 550]}, add `<name>_above_<cut>` for each, `<name>_level`, which is how many the
        score reaches, and `<name>_level_chance`, that this is the true level.
    places : mapping, str or list of str, optional
        As {"sisu": 500} or "sisu=500". It adds `<name>_rank`, and `<name>_placed`, the chance that
        the true value is among the highest so many of this cohort.
    empty_if_absent : bool
        Leave a trait empty for whoever answered nothing on it, and any composite that has it. They
        then compete for no place.
    seed : int, optional
        For the plausible values. By default the store's own.
    overwrite : bool
        Replace an existing `out`.
    progress : bool
        Show progress and notes.

    Returns
    -------
    Dataset or None
        The columns along `subject`, if there is no `out`. Its attributes are the `method`, and for
        each name with cuts `<name>_accuracy` and `<name>_consistency`: the shares who are at their
        true level, and who would keep their level at a second sitting.

    Notes
    -----
    A composite's chances come from the joint posterior under any method. With "own" and "wle", a
    single trait's rest on its own items. Consistency needs the fit and the cohort.

    Each set of plausible values rests on its own draw of the items, of which there are up to 32.
    Those that condition on [population] need the cohort, and a subject from a group that the fit
    never saw gets the whole cohort's prior. Percentiles count ties as half.

    Examples
    --------
    >>> table = hm.export(fit, scale=(500, 100), progress=False)
    >>> list(table)[:4]
    ['A_mean', 'A_sd', 'B_mean', 'B_sd']
    >>> table = hm.export(fit, composite="total: A=1, B=2", places="total=50", progress=False)
    >>> round(table["total_placed"].sum().item())
    50
    >>> hm.export(fit, out="scores.csv", interval=0.9, progress=False)
    """
    url = url_of(source)
    line = linear_scale(scale)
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
    _warn_of_fit(tree)

    scores = StoredScores(tree)
    method = stored.method_of(scores.stored.attrs)
    criteria = read_criteria(scores.design.traits, composite, cut, places)
    if line is None:
        with notes_shown(progress), show_progress("Linking to INEP's scale", show=progress):
            scales = enem_scales(tree)
    else:
        if scale is not None:
            _warn_if_beside_official(scores, line)
        scales = [line] * len(scores.design.traits)
    ranks = Percentiles(scores) if percentiles else None
    plausible = PlausibleValues(tree, count, seed) if count else None
    decisions = [Decision(criterion, scores, scales) for criterion in criteria]
    empty = values.flag(empty_if_absent, "empty_if_absent")
    table = _ScoreTable(tree, scores, interval, count, plausible, scales, ranks, decisions, empty)
    if out is not None and write:
        with closing(table.parts(progress)) as parts:  # Or its progress would outlive an error.
            write(out, parts)
        first, *others = map(printable, scores.design.traits)
        log.info(
            "Wrote the scores of %s to %s. %s_mean is the score and %s_sd its standard error%s. "
            "The method is %s: %s.",
            *(counted(scores.stored.sizes["subject"], "subject"), out, first, first),
            ", and so on for each trait" if others else "",
            *(method, _METHOD_NOTES[method]),
        )
        table.classifications(progress)
        return None
    held = list(table.parts(progress))
    joined = {name: ("subject", np.concatenate([part[name] for part in held])) for name in held[0]}
    attrs = {"method": method} | table.classifications(progress)
    return indexed(xr.Dataset(joined, attrs=attrs), tree.attrs)


def _warn_if_beside_official(scores: StoredScores, line: ReportingScale) -> None:
    columns = stored.columns_of(scores.stored)
    if official := [name for name in columns if name.startswith("official_")]:
        log.warning(
            "These scores are not on the scale of %s, however alike they look: they are %g + %g × "
            "the fit's own theta. Compare the two only by rank, or for Enem use --scale enem.",
            *(some(official), line.points[0], line.unit),
        )


def _warn_of_fit(tree: xr.DataTree) -> None:
    """A scores store records the verdict and the falling items. An old one's fit is looked up."""
    converged = tree.attrs.get("fit_converged")
    falling = tree.attrs.get("falling_items")
    fit: xr.DataTree | None = None
    if tree.attrs["hmirt_kind"] == "fit":
        fit_url = tree.attrs["url"]
        fit = read_fit(fit_url)
    else:
        fit_url = tree.attrs["fit_url"]
        if converged is None or falling is None:
            fits = (read_fit(url) for url in candidate_stores(tree, "fit"))
            with suppress(InputError):  # A damaged fit is no reason to withhold its scores.
                fit = next((f for f in fits if design_of(f).items == design_of(tree).items), None)
    if fit is not None:
        converged = has_converged(fit) if converged is None else converged
        falling = falling_items(fit)
    warn_of_falling(falling or ())
    if converged is None:
        log.warning("The fit behind these scores is not at hand, so its convergence is unknown.")
    elif not converged:
        warn_not_converged(fit_url)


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
    if isinstance(source, xr.DataTree) and "url" in source.attrs and "scores" in source.children:
        stored.check_current(source)


@dataclass
class _ScoreTable:
    """`level` is the intervals', and `count` the number of plausible values."""

    tree: xr.DataTree
    scores: StoredScores
    level: float | None
    count: int
    plausible: PlausibleValues | None
    scales: Sequence[ReportingScale]
    ranks: Percentiles | None
    decisions: Sequence[Decision]
    empty_if_absent: bool

    @property
    def _method(self) -> str:
        return stored.method_of(self.scores.stored.attrs)

    def parts(self, show: bool) -> Generator[dict[str, np.ndarray], None, None]:
        """The table in order, in pieces whose size does not grow with its width."""
        scores = self.scores.stored
        design = self.scores.design
        posterior = [*stored.moment_names(self._method), "factor"]
        for decision in self.decisions:
            with show_progress("Ranking", show=show):
                decision.survey((part for _, part in self._pieces(posterior)), bool(self.ranks))
        is_plain = self.level is None and not self.count and not self.decisions
        unused = set(posterior) - {"mean", "sd"} if is_plain else ()
        names = [str(k) for k, v in scores.items() if k not in unused and "subject" in v.dims]
        unmeasured = np.zeros(design.n_first, int)
        carried: dict[str, str] | None = None
        with show_progress("Exporting", scores.sizes["subject"], show=show) as advance:
            advance(0)
            for start, part in self._pieces(names, ids=True):
                unmeasured += (~measured(part)[:, : design.n_first]).sum(axis=0)
                draws = self._plausible_values(part, start)
                columns = self._own(part, draws)
                further = stored.columns_of(part)
                last = self._answered(part) | self._decided(part, draws)
                if carried is None:
                    carried = _free_names(list(further), columns | last)
                yield columns | {carried[n]: v.values for n, v in further.items()} | last
                advance(start + part.sizes["subject"])
        stored.check_current(self.tree)
        self._warn_of_absence(unmeasured)

    def classifications(self, show: bool) -> dict[str, float]:
        """The accuracy and consistency of each, once all `parts` have been made."""
        if not (with_cuts := [each for each in self.decisions if each.criterion.cuts]):
            return {}
        found: dict[str, float] = {}
        with notes_shown(show), show_progress("Simulating a second sitting", show=show):
            sittings = [self._emptied(sitting) for sitting in two_sittings(self.tree)]
            for decision in with_cuts:
                found |= decision.classification(sittings)
        if not sittings:
            log.warning(
                "The consistency of a classification takes the fit and the cohort behind these "
                "scores, which are not both at hand. Put them beside the scores."
            )
        return found

    def _pieces(self, names: Sequence[str], ids: bool = False) -> Iterator[tuple[int, xr.Dataset]]:
        """The stored scores, each piece with its first row."""
        width = len(self.scores.design.traits)
        # Plausible values and composites also hold a factor of each subject's covariance.
        cells = width * (2 + self.count + width) if self.count or self.decisions else 2 * width
        step = max(1, _CELLS_AT_ONCE // cells)
        for rows, block in self.scores.blocks(names, ids=ids):
            for first in range(0, block.sizes["subject"], step):
                part = block.isel(subject=slice(first, first + step))
                yield rows.start + first, self._emptied(part)

    def _emptied(self, part: xr.Dataset) -> xr.Dataset:
        if not self.empty_if_absent:
            return part
        return part.assign({name: part[name].where(measured(part)) for name in ("mean", "sd")})

    def _warn_of_absence(self, unmeasured: np.ndarray) -> None:
        if not self.scores.exact:
            log.warning(
                "These scores were stored without their counts of answers by trait, and their "
                "cohort is not at hand. So <trait>_answered is empty where it cannot be told. Put "
                "the cohort beside them, or score it again."
            )
        counts = zip(self.scores.design.traits, unmeasured, strict=False)
        if not (lacking := some([f"{trait} ({count:,})" for trait, count in counts if count])):
            return
        if self.empty_if_absent or self._method == "wle":
            log.info("Left empty, since the subject answered no item on the trait: %s.", lacking)
            return
        log.warning(
            "Some subjects answered no item on a trait: %s. Their scores there come from %s, and "
            "their <trait>_answered is 0. --empty-if-absent leaves those empty%s.",
            lacking,
            "their other traits or the prior alone" if self._method == "joint" else "the prior",
            ", and out of the decisions, in which they now count" if self.decisions else "",
        )

    def _plausible_values(self, part: xr.Dataset, start: int) -> list[np.ndarray]:
        """Each is (subject, trait), from the joint posterior under any method."""
        if not self.plausible:
            return []
        draws = self.plausible(stored.posterior_of(part, "joint"), start)
        return list(np.where(measured(part), draws, np.nan) if self.empty_if_absent else draws)

    def _decided(self, part: xr.Dataset, draws: list[np.ndarray]) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for decision in self.decisions:
            columns |= decision.columns(part, self.level, bool(self.ranks), draws)
        if self._method != "joint":
            columns["method"] = np.full(part.sizes["subject"], self._method, object)
        return columns

    def _answered(self, part: xr.Dataset) -> dict[str, np.ndarray]:
        design = self.scores.design
        counts = part[stored.BY_TRAIT].values.astype(np.int32)
        if not self.scores.exact:
            counts = np.where(counts == UNKNOWN, np.nan, counts)
        return {f"{design.traits[t]}_answered": counts[:, t] for t in range(design.n_first)}

    def _own(self, part: xr.Dataset, draws: list[np.ndarray]) -> dict[str, np.ndarray]:
        def scaled(theta: np.ndarray) -> np.ndarray:
            return np.transpose([scale(theta[:, t]) for t, scale in enumerate(self.scales)])

        mean = part["mean"].values
        sd = part["sd"].values
        spread = [scale.sd(mean[:, t], sd[:, t]) for t, scale in enumerate(self.scales)]
        groups = [{"mean": scaled(mean), "sd": np.transpose(spread)}]
        if self.level is not None:
            lower, upper = stored.interval(part, self.level)
            groups.append({"lower": scaled(lower), "upper": scaled(upper)})
        if self.ranks is not None:
            groups.append({"percentile": self.ranks(part)})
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
