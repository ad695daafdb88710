"""The drawings behind `plots` and the report's figures. Each takes axes and ready data."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.ticker import MaxNLocator

from hmirt_dask._messages import localized, tr, translatable
from hmirt_dask._results.parameters import PosteriorSummary
from hmirt_dask._results.scores import TraitScores, correlation_triangles
from hmirt_dask._results.summary import Recovery
from hmirt_dask._results.wording import parameter_word
from hmirt_dask._text import printable

BLUE = "#1f5fa8"
PALE = "#dce8f5"
ORANGE = "#d1590f"
GREY = "#6b7280"
_SHADES = LinearSegmentedColormap.from_list("subjects", ["#a9c7e8", BLUE, "#081c36"])
_AREA_NAMES = {
    "CH": translatable("Human Sciences"),
    "CN": translatable("Natural Sciences"),
    "LC": translatable("Languages and Codes"),
    "MT": translatable("Mathematics"),
}
_OTHER_ENEM_TRAITS = translatable("essay"), translatable("general")
"""Our own names, which need no other in English."""

LEAST_IN_BIN = 5
"""A bin with fewer subjects is not drawn."""

# Beyond these a drawing is thinned or simplified, so that it stays small and legible.
_MOST_POINTS = 2_400
_MOST_INTERVALS = 400
_MOST_DOTS = 500
_MOST_LABELS = 40
_MOST_NUMBERED = 12

_ROW = 0.25
_REACH = 4.0
"""A Wright map's rows, and how far it goes from the mean score for an item's sake, in SDs."""
_MOST_NAMED = 120
_LINE = 48
_NAME = 14
"""Items that a Wright map names, and the characters in one of its rows and in one name."""
_ITEMS_SIDE = 2.0
"""Times the width of the subjects' side."""


def without_frame(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(name: object, most: int) -> str:
    """`name` in at most `most` printable characters. Both ends stay, since either may tell."""
    text = printable(str(name))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def plain(name: object, most: int = 32) -> str:
    """`name` for Matplotlib, which would read text between dollar signs as mathematics."""
    return short(name, most).replace("$", r"\$")


def area_names(traits: Sequence[str], *, sure: bool = False) -> dict[str, str]:
    """Of the traits that are Enem's areas. Unless that is `sure`, it takes two to tell."""
    found = {trait: tr(_AREA_NAMES[trait]) for trait in traits if trait in _AREA_NAMES}
    if not sure and len(found) < 2:
        return {}
    return found | {t: tr(t) for t in _OTHER_ENEM_TRAITS if t in traits and tr(t) != t}


def draw_trace(ax: Axes, draws: np.ndarray, name: str, kind: str) -> None:
    step = math.ceil(draws.size / _MOST_POINTS)
    ax.plot(np.arange(draws.shape[1])[::step], draws[:, ::step].T, lw=0.6, alpha=0.8)
    ax.set(title=plain(name, 40), ylabel=parameter_word(kind))
    ax.set_xlabel(tr("draw") if step == 1 else tr("draw (1 in {step:,} shown)", step=step))
    ax.margins(x=0)
    ax.locator_params(nbins=5)


def draw_recovery(ax: Axes, kind: str, recovery: Recovery) -> None:
    rows, rmse, covered = recovery
    truth, mean, lower, upper = (rows[key] for key in ("truth", "mean", "lower_95", "upper_95"))
    crowded = len(rows) > _MOST_INTERVALS
    if not crowded:
        ax.vlines(truth, lower, upper, color=BLUE, lw=0.7, alpha=0.4)
    ax.plot(truth, mean, ".", color=BLUE, ms=4, rasterized=crowded)
    ax.axline((truth.mean(), truth.mean()), slope=1, color=ORANGE, lw=0.8)
    ax.set(
        title=tr(
            "{parameter}: RMSE {rmse:.3f}, {share:.0%} covered",
            parameter=parameter_word(kind),
            rmse=rmse,
            share=covered / len(rows),
        ),
        xlabel=tr("true value"),
        ylabel=tr("mean") if crowded else tr("mean and 95% interval"),
    )


def draw_correlations(ax: Axes, traits: xr.Dataset) -> None:
    names = [plain(name, 16) for name in traits["trait"].values]
    n = len(names)
    matrix = correlation_triangles(traits)
    title = tr("Below the diagonal: in the model")
    if "score_correlation" in traits:
        title += "\n" + tr("Above: among the scores")
    image = ax.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, interpolation="none", aspect="auto")
    if n <= _MOST_NUMBERED:
        for i, j in np.argwhere(np.isfinite(matrix)):
            colour = "white" if abs(matrix[i, j]) > 0.6 else "black"
            text = localized(matrix[i, j], "z.2f")
            ax.text(j, i, text, ha="center", va="center", color=colour, size=9)
    else:
        ax.figure.colorbar(image, ax=ax, shrink=0.6)
    size = 9 if n <= 30 else 6
    ax.set_xticks(range(n), names, rotation=45, ha="right", rotation_mode="anchor", size=size)
    ax.set_yticks(range(n), names, size=size)
    ax.set_title(title)
    ax.spines[:].set_visible(False)


def correlations_size(traits: int) -> tuple[float, float]:
    side = float(np.clip(1.6 + 0.45 * traits, 3.2, 10))
    return side, 0.85 * side


def draw_scores(ax: Axes, binned: TraitScores, digits: int = 2) -> None:
    ax.stairs(binned.marginal.counts, binned.marginal.edges[0], fill=True, color=BLUE)
    ax.set(
        title=tr(
            "{trait}: mean {mean}, SD {sd}",
            trait=plain(binned.trait, 28),
            mean=localized(binned.mean, f"z.{digits}f"),
            sd=localized(binned.sd, f".{digits}f"),
        ),
        xlabel=tr("score"),
        ylabel=tr("subjects"),
    )


def draw_agreement(ax: Axes, binned: TraitScores, on_official_scale: bool = False) -> None:
    joint = binned.joint
    assert joint is not None
    cov = joint.covariance
    _shade(ax, joint.counts, *joint.edges)
    variances = cov[0, 0] * cov[1, 1]
    figures = tr("no spread")
    if variances > 1e-12:
        figures = f"r = {localized(cov[0, 1] / np.sqrt(variances), 'z.3f')}"
    subjects = joint.total
    if binned.reference == "true" or on_official_scale:
        ax.axline((joint.mean[0],) * 2, slope=1, color=ORANGE, lw=0.8)
        square = cov[0, 0] + cov[1, 1] - 2 * cov[0, 1] + np.diff(joint.mean).item() ** 2
        error = np.sqrt(max(square, 0))
        figures += tr(", RMSE {rmse}", rmse=localized(error, ".3f" if error < 10 else ".1f"))
        ax.set_ylabel(tr("our score"))
    else:
        ax.set_ylabel(tr("our score, on another scale"))
    if binned.reference == "true":
        ax.set_xlabel(tr("true score ({subjects:,.0f} subjects)", subjects=subjects))
    else:
        ax.set_xlabel(tr("official score ({subjects:,.0f} subjects)", subjects=subjects))
    ax.set_title(f"{plain(binned.trait, 40)}\n{figures}")


def _shade(ax: Axes, counts: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """A histogram of two variables, between the edges `x` and `y`. Darker cells hold more."""
    ax.imshow(
        np.ma.masked_equal(counts.T, 0),
        extent=(x[0], x[-1], y[0], y[-1]),
        origin="lower",
        aspect="auto",
        interpolation="none",
        cmap=_SHADES,
        norm=LogNorm(1, max(counts.max(), 2)),
    )


def draw_wright_map(
    ax: Axes,
    binned: TraitScores,
    places: np.ndarray,
    names: Sequence[str],
    sides: Sequence[str],
    unit: float,
) -> None:
    """Scores on the left and the items' finite `places` on the right, on one upright scale.

    `sides` are the words under those two, and `unit` is the points of one SD.
    """
    (fine,) = binned.marginal.edges
    reach = _REACH * unit
    shown = np.r_[fine[0], fine[-1], places.clip(binned.mean - reach, binned.mean + reach)]
    row = _ROW * unit * max(np.ceil(np.ptp(shown) / (2.25 * reach)), 1)
    edges = row * np.arange(np.floor(shown.min() / row), np.floor(shown.max() / row) + 2)
    below = np.interp(edges, fine, np.r_[0, binned.marginal.counts.cumsum()])
    counts = np.diff(below.round())
    middles = edges[:-1] + row / 2
    ax.barh(middles, -counts / counts.max(), 0.85 * row, color=BLUE)
    rows = np.digitize(shown[2:], edges[1:-1])
    if len(places) > _MOST_NAMED:
        items = np.bincount(rows, minlength=len(middles))
        ax.barh(middles, items / items.max(), 0.85 * row, left=0.02, color=ORANGE)
        side = 1.05
    else:
        beyond = np.select([places > shown[2:], places < shown[2:]], ["↑", "↓"], "")
        for k in np.unique(rows).tolist():
            own = sorted(np.flatnonzero(rows == k).tolist(), key=lambda i: places[i])
            text = _line([plain(names[i], _NAME) + beyond[i] for i in own])
            ax.text(0.05, middles[k], text, va="center", size=7.5, color=ORANGE, clip_on=True)
        side = _ITEMS_SIDE
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_xticks([-0.5, side / 2], sides)
    ax.tick_params(axis="x", length=0)
    ax.set(title=tr("Wright map"), ylabel=tr("score and difficulty"), xlim=(-1.05, side))
    ax.set_ylim(edges[0], edges[-1])


def _line(names: list[str]) -> str:
    """As many as fit, and the number of the others."""
    ends = np.cumsum([len(name) + 2 for name in names])
    if ends[-1] <= _LINE:
        return ", ".join(names)
    shown = int(np.count_nonzero(ends <= _LINE - 4))
    return ", ".join([*names[:shown], f"+{len(names) - shown}"])


def draw_errors(ax: Axes, binned: TraitScores, expected: np.ndarray | None) -> None:
    """The scores' standard errors. `expected` is (2, place) scores, and 1/√information at them."""
    (edges,) = binned.marginal.edges
    known = np.isfinite(binned.error)
    middles = (edges[:-1] + edges[1:]) / 2
    top = 1.6 * binned.error[known].max()
    ax.plot(middles[known], binned.error[known], ".-", ms=3, color=BLUE, label=tr("of the scores"))
    if expected is not None:
        ax.plot(*expected, "--", color=GREY, label=tr("1/√information"))
        ax.legend(frameon=False, ncols=2, loc="lower center", fontsize=8, borderaxespad=0)
    ax.set_title(tr("Standard error along the scale"))
    ax.set(xlabel=tr("score"), ylabel=tr("standard error"))
    margin = top / 4
    ax.set(xlim=(edges[0] - margin, edges[-1] + margin), ylim=(0, top))


def draw_raw(ax: Axes, raw: np.ndarray, ours: np.ndarray, label: str) -> None:
    """Our scores against raw ones. Darker cells hold more."""
    if len(raw) <= _MOST_DOTS:
        ax.plot(raw, ours, "o", ms=4, color=BLUE, alpha=0.6, mew=0)
    else:
        step = max(np.gcd.reduce((raw - raw.min()).astype(int)), 1)
        width = step * np.ceil((np.ptp(raw) / step + 1) / 60)
        columns = np.arange(raw.min() - step / 2, raw.max() + width, width)
        counts, x, y = np.histogram2d(raw, ours, [columns, 50])
        _shade(ax, counts, x, y)
    ax.set(title=tr("Raw scores beside ours"), xlabel=label, ylabel=tr("score"))
    if np.ptp(raw) > 0 and np.ptp(ours) > 0:
        r = np.corrcoef(raw, ours)[0, 1]
        ax.set_title(tr("Raw scores beside ours: r = {r:z.2f}", r=r))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def draw_groups(ax: Axes, title: str, names: Sequence[str], means: PosteriorSummary) -> None:
    """Each group's mean and interval, the highest on top."""
    mean, _, lower, upper = means
    order = np.argsort(mean)
    rows = np.arange(len(names))
    crowded = len(names) > _MOST_LABELS
    ax.hlines(rows, lower[order], upper[order], color=BLUE, lw=1.2, alpha=0.6, rasterized=crowded)
    ax.plot(mean[order], rows, "o", ms=2 if crowded else 4, color=BLUE, rasterized=crowded)
    if crowded:
        ax.set(yticks=[], ylabel=tr("{count:,} groups", count=len(names)))
    else:
        ax.set_yticks(rows, [plain(names[k], 20) for k in order], size=8)
    ax.set(title=plain(title, 40), xlabel=tr("mean and 95% interval"))
    ax.set_ylim(-0.7, len(names) - 0.3)
    ax.grid(color="#eceef1")
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=5)


def groups_size(groups: int) -> tuple[float, float]:
    return 3.6, 3.0 if groups > _MOST_LABELS else 1.1 + 0.14 * groups


def draw_item_curve(ax: Axes, name: str, item: xr.Dataset) -> None:
    """`item` is one of those of `item_fit`."""
    ax.plot(item["theta"], item["curve"], color=BLUE, label="model")
    count = item["count"].values
    shown = count >= LEAST_IN_BIN
    ax.scatter(
        item["bin_theta"][shown],
        item["observed"][shown],
        s=8 + 50 * count[shown] / max(count.max(), 1),
        color=ORANGE,
        label="observed",
        zorder=3,
    )
    flag = item["flag"].item()
    ax.set(
        title=plain(name) + (f" ({flag})" if flag else ""),
        xlabel="trait (θ)",
        ylabel="proportion correct",
        ylim=(-0.03, 1.03),
    )
    ax.legend(frameon=False)


def draw_information(ax: Axes, name: str, information: xr.DataArray) -> None:
    ax.fill_between(information["theta"], information, color=PALE)
    ax.plot(information["theta"], information, color=BLUE)
    ax.set(title=plain(name), xlabel="trait (θ)", ylabel="information", ylim=(0, None))
    ax.margins(x=0)


def draw_person_fit(ax: Axes, persons: xr.Dataset) -> None:
    lz = persons["lz"].values
    edges = np.linspace(-6, 4, 51)
    counts = np.histogram(lz[np.isfinite(lz)].clip(edges[0], edges[-1]), edges)[0]
    z = np.linspace(edges[0], edges[-1], 201)
    ax.stairs(counts, edges, fill=True, color=BLUE)
    ax.plot(z, counts.sum() * (edges[1] - edges[0]) * _normal(z), color=ORANGE, label="N(0, 1)")
    ax.set(title=tr("Person fit"), xlabel=tr("$l_z$ (low is unusual)"), ylabel=tr("answer sheets"))
    ax.legend(frameon=False, loc="upper left")


def draw_population(ax: Axes, trait: str, theta: np.ndarray, density: np.ndarray) -> None:
    """One trait's estimated density, from `trait_fit`, beside the one that the model takes."""
    ax.fill_between(theta, density, color=PALE)
    ax.plot(theta, density, color=BLUE, label=tr("estimated"))
    ax.plot(theta, _normal(theta), color=ORANGE, label=tr("normal"))
    ax.set(title=plain(trait, 16), ylabel=tr("density"), ylim=(0, None))
    ax.set_xlabel(tr("trait (θ)"))
    ax.legend(frameon=False)


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
