"""The report's plots, one at a time. Each returns Matplotlib's axes, for you to change or save."""

from collections.abc import Callable, Iterable

import xarray as xr
from matplotlib.axes import Axes

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.labels import labels
from hmirt_dask._results import diagram, drawing
from hmirt_dask._results.scores import StoredScores, TraitScores, binned_scores, trait_summary
from hmirt_dask._results.summary import recoveries, summary
from hmirt_dask._results.wording import name_of
from hmirt_dask._store.fit import Source, as_fit, design_of, free_draws, has_scores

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

_SIZE = (4.8, 3.4)


def tree(fit: Source, *, ax: Axes | None = None) -> Axes:
    """The trait tree, from its roots on the left, with each λ's mean and SD on its branch.

    Dashed brackets join correlated traits or residuals. In a bifactor model, groups of items stand
    between their specific traits and the general one.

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
    >>> hm.plots.tree(fit).figure.savefig("tree.svg")
    """
    fit = as_fit(fit)
    return _drawn(ax, diagram.draw_tree, fit, size=diagram.tree_size(design_of(fit)))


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
    >>> ax = hm.plots.correlations(fit)
    """
    traits = trait_summary(fit)
    size = drawing.correlations_size(traits.sizes["trait"])
    return _drawn(ax, drawing.draw_correlations, traits, size=size)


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
    >>> ax = hm.plots.trace(fit, "lambda[A]")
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
    return _drawn(ax, drawing.draw_trace, draws, parameter, kind)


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
    >>> ax = hm.plots.recovery(fit, "b")
    """
    kinds = recoveries(summary(fit))
    _position(parameter, kinds, "estimated parameter with a known truth called")
    return _drawn(ax, drawing.draw_recovery, parameter, kinds[parameter])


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
    >>> ax = hm.plots.scores(fit, "A")
    """
    return _drawn(ax, drawing.draw_scores, _binned(fit, trait))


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
    >>> ax = hm.plots.agreement(fit, "A")
    """
    binned = _binned(fit, trait)
    if binned.joint is None:
        raise InputError(f"The cohort has no true or official values of {binned.trait!r}.")
    return _drawn(ax, drawing.draw_agreement, binned)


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
    >>> ax = hm.plots.item_curve(hm.item_fit(fit, progress=False), "a0")
    """
    _require(items, "curve", "item_fit")
    one = items.isel(item=_position(item, items["item"].values, "item"))
    return _drawn(ax, drawing.draw_item_curve, item, one)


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
    >>> ax = hm.plots.information(hm.item_fit(fit, progress=False), trait="A")
    """
    _require(items, "information", "item_fit")
    if (item is None) == (trait is None):
        raise InputError("Give either an item or a trait.")
    if item is None:
        values = items["test_information"][_position(trait, items["trait"].values, "tested trait")]
    else:
        values = items["information"][_position(item, items["item"].values, "item")]
    return _drawn(ax, drawing.draw_information, trait if item is None else item, values)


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
    >>> ax = hm.plots.person_fit(hm.person_fit(fit, progress=False))
    """
    _require(persons, "lz", "person_fit")
    return _drawn(ax, drawing.draw_person_fit, persons)


def _drawn(
    ax: Axes | None, draw: Callable[..., None], *data: object, size: tuple[float, float] = _SIZE
) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # It picks a backend, which given axes do not need.

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    draw(drawing.without_frame(ax), *data)
    return ax


def _binned(fit: Source, trait: str) -> TraitScores:
    fit = as_fit(fit)
    traits = design_of(fit).traits
    trait = traits[_position(trait, traits, "trait")]
    if not has_scores(fit):
        raise InputError("The fit is unfinished, so it has no scores yet. Resume it to get them.")
    if not (binned := binned_scores(StoredScores(fit), [trait])):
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
