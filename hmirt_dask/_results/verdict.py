"""Whether a fit has converged, in plain words."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hmirt_dask._errors import counted, log
from hmirt_dask._model.labels import ITEM_PRIOR, WORDS, labels
from hmirt_dask._results import diagnostics, mixing
from hmirt_dask._results.apart import kept_apart
from hmirt_dask._results.directions import splits
from hmirt_dask._results.drift import drift_warnings
from hmirt_dask._results.influence import influence_warnings
from hmirt_dask._results.mixing import ESS_NEEDED, R_HAT_ALLOWED, meets_standard
from hmirt_dask._results.modes import torn_items
from hmirt_dask._results.own_traits import own_traits
from hmirt_dask._results.parts import Parts
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.fit import Keeping, design_of, free_draws
from hmirt_dask._text import printable

SUBJECT_R_HAT_ALLOWED = 1.1
"""Looser, since the largest of millions of R-hats passes 1.03 by chance."""

PRIOR_R_HAT_ALLOWED = 1.1
"""For the learnt priors' parameters. No result is read from them, so they need only agree."""

_SLOWEST = "Slowest to settle"
_SHOWN = 3
_LONG_RUN = 200
"""Draws a chain after which chains that disagree are stuck, and not merely slow."""


@dataclass(frozen=True)
class Verdict:
    """`str()` gives the text.

    least_ess    Over the free item parameters and λ. Infinite if there is none; 0 if it cannot
                 be computed.
    worst_r_hat  Over the same. NaN if there is none, or if it cannot be computed.
    warns        Whether a line warns that the model misleads, however well its chains mix.
    """

    converged: bool
    least_ess: float
    worst_r_hat: float
    lines: tuple[str, ...]
    warns: bool = False

    def __str__(self) -> str:
        return "\n".join(printable(line) for line in self.lines)

    def brief(self) -> str:
        """The text, less the parameters that were slowest if they too have settled."""
        lines = (line for line in self.lines if not (self.converged and line.startswith(_SLOWEST)))
        return "\n".join(map(printable, lines))


def least_ess(draws: Mapping[str, np.ndarray]) -> float:
    """The least bulk ESS of (chain, draw, label) arrays, as in `Verdict`."""
    found = [np.nan_to_num(diagnostics.bulk_ess(np.asarray(kind))) for kind in draws.values()]
    return float(np.concatenate([[np.inf], *found]).min())


def has_converged(fit: xr.DataTree) -> bool:
    """`verdict(fit).converged`, without reading any subject."""
    free = free_draws(fit)
    judged = mixing.judged(free, *mixing.ess_and_r_hat(fit, free))
    return judged.mixed and not _unsettled_priors(fit)


def warn_unless_converged(fit: xr.DataTree) -> bool:
    """For whatever uses a fit's draws. Returns whether it has converged."""
    if not (converged := has_converged(fit)):
        log.warning("%s", not_converged(fit.attrs.get("url")))
    return converged


def not_converged(url: str | None) -> str:
    return (
        f"The fit {url or 'in memory'} has not converged, so these results may be wrong; "
        "`hmirt summary` says what to do."
    )


def verdict(fit: xr.DataTree, computed: np.ndarray | None = None) -> Verdict:
    """Judge the committed draws. `computed` is their `diagnostics.joined`, if at hand."""
    free, every = free_draws(fit), Keeping.of(fit.attrs).every
    ess, r_hat = mixing.ess_and_r_hat(fit, free) if computed is None else computed
    names = [
        diagnostics.in_words(label) for kind in labels(design_of(fit)).values() for label in kind
    ]
    chains, draws = (fit["posterior"].sizes[dim] for dim in ("chain", "draw"))
    run = f"{counted(chains, 'chain')} of {counted(draws, 'draw')}"
    run += f", 1 in {every} of those made" * (every > 1)
    judged = mixing.judged(free, ess, r_hat)
    unsettled = _unsettled_priors(fit) if judged.mixed else None
    if judged.drifting:
        unsettled = f"the chains disagree on the mean {WORDS[judged.drifting]} over all items"
    converged = judged.mixed and not unsettled

    lines = []
    if not fit.attrs["finished"]:
        lines.append("Unfinished: run the same `hmirt fit` command with --resume to complete it.")
    if not names:
        lines.append("Converged: every item parameter and lambda is fixed, so none has to mix.")
    elif draws < diagnostics.LEAST_DRAWS:
        lines.append(f"Not converged: with {run}, there are too few to judge.")
        if fit.attrs["finished"]:
            lines.append("What to do: run the same command with --resume --draws 1000.")
    else:
        head, worst = _parameters(names, ess, r_hat, run, excused=judged.excused)
        lines += [f"Not converged: {unsettled} ({run})." if unsettled else head, worst]
        if chains == 1:
            lines.append(
                "With one chain, R-hat only compares its two halves and cannot reveal a second "
                "mode. Use --chains 4 for results that matter."
            )
    has_chains_of_theta = "subjects" in fit.children and fit.attrs["sampler"] != "marginal"
    if chains > 1 and draws >= diagnostics.LEAST_DRAWS and has_chains_of_theta:
        lines += _subjects(fit["subjects"].to_dataset(), draws * every)
    if not converged and draws >= diagnostics.LEAST_DRAWS:
        lines += _what_to_do(fit, ess, r_hat, draws)
    doubts = [*splits(fit), kept_apart(fit)] if draws >= diagnostics.LEAST_DRAWS else []
    doubts += [*map(str, own_traits(fit)), *influence_warnings(fit), Parts.of(fit.attrs).warning()]
    warnings = [f"Warning: {doubt}" for doubt in [*doubts, *drift_warnings(fit)] if doubt]
    return Verdict(
        converged=converged,
        least_ess=float(np.nan_to_num(ess).min(initial=np.inf)),
        worst_r_hat=float(r_hat.max()) if names else math.nan,
        lines=(*lines, *warnings),
        warns=bool(warnings),
    )


def _unsettled_priors(fit: xr.DataTree) -> str | None:
    if ITEM_PRIOR not in fit["posterior"].data_vars:
        return None
    draws = fit["posterior"].to_dataset()[ITEM_PRIOR].transpose("chain", "draw", ...)
    r_hat = np.nan_to_num(diagnostics.ess_and_r_hat(draws.values)[1], nan=np.inf, posinf=np.inf)
    if r_hat.max() <= PRIOR_R_HAT_ALLOWED:
        return None
    name = draws[draws.dims[-1]].values[r_hat.argmax()]
    return (
        f"the chains disagree on the learnt item priors, where {name} has an R-hat of "
        f"{diagnostics.rounded_up(r_hat.max()):.3f}, above {PRIOR_R_HAT_ALLOWED}"
    )


def _parameters(
    names: list[str], ess: np.ndarray, r_hat: np.ndarray, run: str, *, excused: bool
) -> list[str]:
    standard = f"bulk ESS of at least {ESS_NEEDED} and R-hat of at most {R_HAT_ALLOWED}"
    failed = np.count_nonzero(~meets_standard(ess, r_hat))
    total = f"{len(names):,} free parameters"
    if excused:
        head = (
            f"Converged: all but {failed:,} of {total} have a {standard} ({run}). So few, so "
            "near it, miss it by chance among so many."
        )
    elif failed:
        head = f"Not converged: {failed:,} of {total} fall short of a {standard} ({run})."
    else:
        head = f"Converged: all {total} have a {standard} ({run})."
    ess, r_hat = np.nan_to_num(ess), np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)
    worst = dict.fromkeys([*np.argsort(ess)[:_SHOWN], np.argmax(r_hat)])
    shown = diagnostics.rounded_up(r_hat)
    listed = [f"{names[k]} (ESS {int(ess[k]):,}, R-hat {shown[k]:.3f})" for k in worst]
    return [head, f"{_SLOWEST}: {'; '.join(listed)}."]


def _what_to_do(fit: xr.DataTree, ess: np.ndarray, r_hat: np.ndarray, draws: int) -> list[str]:
    items = [label.item for kind in labels(design_of(fit)).values() for label in kind]
    failed = [item for item, ok in zip(items, meets_standard(ess, r_hat), strict=True) if not ok]
    torn, general = torn_items(fit, set(failed)), _advice(fit, ess, r_hat, draws)
    if torn is None or not (torn.u_shaped or draws >= _LONG_RUN):
        return [f"What to do: {general}"]
    lines = [f"What to do: {torn.advice()}"]
    # A torn item unsettles a few others through its trait.
    others = ~np.isin(np.array(items, str), torn.items)
    if np.count_nonzero(others & ~meets_standard(ess, r_hat)) > len(items) / 4:
        lines.append(f"Besides that: {_advice(fit, ess[others], r_hat[others], draws)}")
    return lines


def _advice(fit: xr.DataTree, ess: np.ndarray, r_hat: np.ndarray, draws: int) -> str:
    if np.isnan(ess).any():
        return "some draws are not finite numbers. Do not use this fit."
    factor = max(2.0, 1.5 * ESS_NEEDED / max(ess.min(), 1.0))
    factor *= Keeping.of(fit.attrs).every
    more = f"run the same command with --resume --draws {math.ceil(draws * factor / 100) * 100}"
    if fit.attrs["sampler"] == "paper":
        return (
            "fit again with --sampler fast, which has the same posterior. The paper's sampler is "
            "slow in mixing: an item that is hard or has guessing can take it tens of thousands "
            "of iterations for one independent draw."
        )
    if fit.attrs["sampler"] == "marginal" and r_hat.max() > 1.2 and draws >= _LONG_RUN:
        return (
            "the chains disagree, so fit again with --sampler fast, which has the same posterior."
        )
    if r_hat.max() > 1.2 and draws >= _LONG_RUN:
        return (
            "the chains disagree, so fit again with a longer warm-up, such as --warmup "
            f"{max(1000, 4 * int(fit.attrs['warmup']))}. If the same items stay slowest, look at "
            "their keys and slopes, and exclude them or tighten their priors."
        )
    return f"mixing is too slow for a run this short, so {more}."


def _subjects(moments: xr.Dataset, draws: int) -> list[str]:
    """The subjects whose chains differ most, by the R-hat of each chain's mean and variance."""
    total, above = moments.sizes.get("subject", 0), 0
    worst: list[tuple[float, int, int]] = []
    for start in range(0, total, CHUNK):
        block = moments[["mean", "variance"]].isel(subject=slice(start, start + CHUNK))
        between = block["mean"].values.var(axis=0, ddof=1, dtype=float)
        within = block["variance"].values.mean(axis=0, dtype=float)
        if np.isnan(between + within).any():
            return []
        r_hat = np.sqrt((draws - 1) / draws + between / within.clip(1e-30))
        largest = r_hat.max(axis=1)
        above += int(np.count_nonzero(largest > SUBJECT_R_HAT_ALLOWED))
        worst += [
            (largest[j], start + int(j), int(r_hat[j].argmax()))
            for j in np.argsort(largest)[-_SHOWN:]
        ]
        worst = sorted(worst, reverse=True)[:_SHOWN]
    if not above:
        return []
    listed = [
        f"{moments['subject'][j].item()} ({moments['trait'][t].item()}, R-hat {value:.3f})"
        for value, j, t in worst[:above]
    ]
    return [
        f"Not yet settled: the chains disagree on the traits of {above:,} of {total:,} subjects "
        f"(R-hat above {SUBJECT_R_HAT_ALLOWED}), most for {'; '.join(listed)}. That is about the "
        "sampler, and says nothing against them."
    ]
