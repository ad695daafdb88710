"""The report's plots, one at a time. Each returns Matplotlib's axes, for you to change or save."""

from collections.abc import Iterable

import xarray as xr
from matplotlib.axes import Axes

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.labels import labels
from hmirt_dask._results import drawing
from hmirt_dask._results.drawing import BLUE, LEAST_IN_BIN, ORANGE, PALE, axes, plain
from hmirt_dask._results.scores import TraitScores, binned_scores, trait_summary
from hmirt_dask._results.summary import summary
from hmirt_dask._results.wording import name_of
from hmirt_dask._store.fit import design_of, free_draws
from hmirt_dask._store.source import Source, as_fit

__all__ = [
    "agreement",
    "correlations",
    "information",
    "item_curve",
    "person_fit",
    "recovery",
    "scores",
    "trace",
    "tree",
]


def tree(fit: Source, *, ax: Axes | None = None) -> Axes:
    """The trait tree, from its roots on the left, with each λ's mean and SD on its branch.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> cohort = hm.simulate(hm.Model({"x": ["p", "q", "r"]}), subjects=200, seed=1)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.tree(fit)
    """
    return drawing.draw_tree(as_fit(fit), ax=ax)


def correlations(fit: Source, *, ax: Axes | None = None) -> Axes:
    """Correlations between traits: the model's below the diagonal, and among the scores above.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> model = hm.Model({"x": "x*", "y": "y*"}, correlated=["x", "y"])
    >>> items = {f"{trait}{k}": 2 for trait in "xy" for k in range(5)}
    >>> cohort = hm.simulate(model, items=items, subjects=300, seed=1, progress=False)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.correlations(fit)
    """
    return drawing.draw_correlations(trait_summary(fit), ax=ax)


def trace(fit: Source, parameter: str, *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of a free parameter. Long chains are thinned to 2,400 points in all.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    parameter : str
        Its label in `summary`, such as "lambda[MT]" or "a[q1, MT]".
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> cohort = hm.simulate(hm.Model({"x": ["p", "q", "r"]}), subjects=200, seed=1)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.trace(fit, "a[p, x]")
    """
    fit = as_fit(fit)
    places = [
        (name_of(label), kind, k)
        for kind, names in labels(design_of(fit)).items()
        for k, label in enumerate(names)
    ]
    _, kind, k = places[_position(parameter, (place[0] for place in places), "free parameter")]
    draws = free_draws(fit)[kind][..., k]
    if not draws.size:
        raise InputError("The fit holds no draws yet. Resume it to get some.")
    return drawing.draw_trace(draws, parameter, kind, ax=ax)


def recovery(fit: Source, parameter: str, *, ax: Axes | None = None) -> Axes:
    """A simulation's estimates against the truth.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    parameter : str
        The kind to show: "a", "b", "lambda" and so on.
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> cohort = hm.simulate(hm.Model({"x": ["p", "q", "r"]}), subjects=200, seed=1)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.recovery(fit, "b")
    """
    table = summary(fit)
    kinds = dict.fromkeys(table["parameter"].values[drawing.recoverable(table)])
    _position(parameter, kinds, "estimated parameter with a known truth called")
    return drawing.draw_recovery(table, parameter, ax=ax)


def scores(fit: Source, trait: str, *, ax: Axes | None = None) -> Axes:
    """A histogram of the subjects' scores.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    trait : str
        Whoever answered nothing on it is left out.
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> cohort = hm.simulate(hm.Model({"x": ["p", "q", "r"]}), subjects=200, seed=1)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.scores(fit, "x")
    """
    return drawing.draw_scores(_binned(fit, trait), ax=ax)


def agreement(fit: Source, trait: str, *, ax: Axes | None = None) -> Axes:
    """Scores against a simulation's truth or Enem's official ones. Darker cells hold more.

    Official scores are on a scale of their own, so only the order can be compared.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    trait : str
        The cohort must carry `true_<trait>` or `official_<trait>`.
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> cohort = hm.simulate(hm.Model({"x": ["p", "q", "r"]}), subjects=200, seed=1)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.agreement(fit, "x")
    """
    return drawing.draw_agreement(_binned(fit, trait), ax=ax)


def item_curve(items: xr.Dataset, item: str, *, ax: Axes | None = None) -> Axes:
    """An item's curve, with the observed proportions. A graded item's is a share of its points.

    Parameters
    ----------
    items : Dataset
        The result of `item_fit`.
    item : str
        The item's name.
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> cohort = hm.simulate(hm.Model({"x": ["p", "q", "r"]}), subjects=200, seed=1)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.item_curve(hm.item_fit(fit, progress=False), "p")
    """
    _require(items, "curve", "item_fit")
    one = items.isel(item=_position(item, items["item"].values, "item"))
    ax = axes(ax)
    ax.plot(one["theta"], one["curve"], color=BLUE, label="model")
    count = one["count"].values
    shown = count >= LEAST_IN_BIN
    ax.scatter(
        one["bin_theta"][shown],
        one["observed"][shown],
        s=8 + 50 * count[shown] / max(count.max(), 1),
        color=ORANGE,
        label="observed",
        zorder=3,
    )
    flag = one["flag"].item()
    ax.set(
        title=plain(item) + (f" ({flag})" if flag else ""),
        xlabel="trait (θ)",
        ylabel="proportion correct",
        ylim=(-0.03, 1.03),
    )
    ax.legend(frameon=False)
    return ax


def information(
    items: xr.Dataset, *, item: str | None = None, trait: str | None = None, ax: Axes | None = None
) -> Axes:
    """The Fisher information of one item, or of all the items of a first-level trait.

    Parameters
    ----------
    items : Dataset
        The result of `item_fit`.
    item, trait : str, optional
        Give one of the two.
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> cohort = hm.simulate(hm.Model({"x": ["p", "q", "r"]}), subjects=200, seed=1)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.information(hm.item_fit(fit, progress=False), trait="x")
    """
    _require(items, "information", "item_fit")
    if (item is None) == (trait is None):
        raise InputError("Give either an item or a trait.")
    if item is None:
        values = items["test_information"][_position(trait, items["trait"].values, "tested trait")]
    else:
        values = items["information"][_position(item, items["item"].values, "item")]
    ax = axes(ax)
    ax.fill_between(items["theta"], values, color=PALE)
    ax.plot(items["theta"], values, color=BLUE)
    ax.set(title=plain(trait if item is None else item), ylabel="information")
    ax.set_xlabel("trait (θ)")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    return ax


def person_fit(persons: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """A histogram of l_z, with the N(0, 1) that it roughly follows if the model holds.

    Parameters
    ----------
    persons : Dataset
        The result of `hmirt_dask.person_fit`.
    ax : Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import hmirt_dask as hm
    >>> cohort = hm.simulate(hm.Model({"x": ["p", "q", "r"]}), subjects=200, seed=1)
    >>> fit = hm.fit(cohort, chains=2, warmup=50, draws=50, seed=1, progress=False)
    >>> ax = hm.plots.person_fit(hm.person_fit(fit, progress=False))
    """
    _require(persons, "lz", "person_fit")
    return drawing.draw_person_fit(persons, ax=ax)


def _binned(fit: Source, trait: str) -> TraitScores:
    fit = as_fit(fit)
    traits = design_of(fit).traits
    if not (binned := binned_scores(fit, [traits[_position(trait, traits, "trait")]])):
        raise InputError(f"No subject answered an item of {trait!r}, so it has no scores to draw.")
    return binned[0]


def _require(result: object, variable: str, verb: str) -> None:
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise InputError(f"This plot takes the result of {verb}(fit).")


def _position(name: object, among: Iterable[object], what: str) -> int:
    names = [str(known) for known in among]
    if str(name) not in names:
        raise InputError(f"There is no {what} {name!r}. There are: {some(names) or 'none'}.")
    return names.index(str(name))
