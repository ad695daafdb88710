"""`Model`: what a model file says, checked, before it meets any data."""

import copy
import posixpath
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from html import escape
from os import PathLike as OsPath
from typing import TYPE_CHECKING, Any

import tomli_w

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike, to_url
from hmirt_dask._input_files import open_small, tidy
from hmirt_dask._model import binding, values
from hmirt_dask._model.binding import Observed, Spec
from hmirt_dask._model.design import Design
from hmirt_dask._model.fixed import CurveOptions, read_fixed
from hmirt_dask._model.hierarchy import correlated_sets, outline, parents_of
from hmirt_dask._model.identification import check_structure
from hmirt_dask._model.items.families import LINKS
from hmirt_dask._model.items.priors import PriorSpec
from hmirt_dask._model.regression import read_population
from hmirt_dask._model.values import Choice, read_rules, rules_as_table
from hmirt_dask._text import printable

if TYPE_CHECKING:
    import xarray as xr

Names = str | Iterable[str]

_KEYS = (
    "link",
    "guessing",
    "equal_slopes",
    "partial_credit",
    "rising",
    "exclude",
    "reverse",
    "correlated",
    "traits",
    "items",
    "priors",
    "fixed",
    "recode",
    "population",
)


class Model:
    """A hierarchical IRT model. The arguments are the keys of a model file.

    Wherever items are named, a shell pattern such as ``"q*"`` serves too. `Model.load` reads a
    model file, `Model.parse` its text, and `Model.to_toml` writes it.

    Parameters
    ----------
    items : mapping
        Each first-level trait, with its items. An item listed under several traits loads on each.
    traits : mapping, optional
        Each upper trait, with its children. A trait may be the child of several.
    guessing : bool or list of str, default False
        The dichotomous items that have a lower asymptote.
    exclude : list of str, optional
        Items to leave out.
    priors : mapping, optional
        Such as ``{"a": {"mean": 1, "sd": 2}, "c": {"alpha": 2, "beta": 8}}``, where ``a`` is the
        slope, ``b`` or ``threshold`` the intercept and ``c`` guessing. Those not given are learnt
        from the data, or with ``{"learn": False}`` are wide and fixed.
    fixed : fit or mapping, optional
        An earlier fit, whose items keep their posterior means. Or any given values, such as
        ``{"lambda": {"verbal": 0.9}, "summary": fit}``, where a summary's CSV serves too.
    reverse : list of str, optional
        Items whose codes run against their trait.
    correlated : bool, list of str or list of lists, optional
        Traits without a parent that have a free correlation matrix; True for all of them. Traits
        with parents get one for their residuals. Each such set is a list of its own.
    recode : mapping, optional
        Items with their new codes or ordered answers, for a table that is read with the model.
    population : mapping, optional
        Columns that describe the subjects, such as ``{"groups": "year", "weight": "w"}``.
        With ``{"shape": "free"}``, the distribution of each trait without a parent is learnt.
    link : str, default "probit"
        Or "logit". Priors, fixed values and results are on its scale.
    equal_slopes : bool or list of str, default False
        The items that share one slope for each trait.
    partial_credit : bool or list of str, default False
        The items that follow generalised partial credit, if they have over two categories.
    rising : bool or list of str, default False
        The items whose slopes are held above 0.

    Returns
    -------
    Model
        Checked as far as it can be without data. A mistake raises `InputError`.

    Notes
    -----
    Patterns respect case, and one that matches nothing is an error. An item under `reverse` rises
    in its reversed codes, and a shared slope is above 0 if any of its items is rising. A fixed item
    must be listed under exactly the traits on which it has slopes. A trait's fixed λ on correlated
    parents must sum to less than 1 in size.

    Examples
    --------
    >>> model = hm.Model({"verbal": "v*", "number": "n*"}, correlated=True, guessing="n*")
    >>> model
    Model
      verbal: v*
      number: n*
      guessing: n*
      correlated: verbal, number
      priors: learnt for slope a, intercept b, guessing c, threshold
    >>> hm.Model.parse(model.to_toml()) == model
    True
    """

    def __init__(
        self,
        items: Mapping[str, Names],
        *,
        traits: Mapping[str, Names] | None = None,
        guessing: bool | Names = False,
        exclude: Names = (),
        priors: Mapping[str, Mapping[str, float] | bool] | None = None,
        fixed: "Mapping[str, Any] | xr.DataTree | PathLike | None" = None,
        reverse: Names = (),
        correlated: bool | Names | Iterable[Names] = (),
        recode: Mapping[Any, Any] | Names | None = None,
        population: Mapping[str, Any] | None = None,
        link: str = "probit",
        equal_slopes: bool | Names = False,
        partial_credit: bool | Names = False,
        rising: bool | Names = False,
    ) -> None:
        patterns = _lists(items, "[items]")
        children = _lists(traits, "[traits]")
        if not patterns:
            raise InputError('[items] is missing or empty. Add a line such as ability = ["q*"].')
        for trait, entries in patterns.items():
            if not entries:
                raise InputError(f"[items] {trait} has no items. List some, or remove the trait.")
        parents = parents_of(list(patterns), children)
        form = CurveOptions(_link(link), values.choice(partial_credit, "partial_credit"))
        given = read_fixed(fixed, patterns, parents, form)
        sets = correlated_sets(correlated, parents)
        check_structure(parents, given.lambdas, sets)
        people = read_population(population)
        if people.shape and (any(sets) or max(map(len, parents.values())) > 1):
            raise InputError(
                '[population] shape = "free" cannot go with `correlated` traits, or with a trait '
                "that has several parents. Join the traits under one parent, or remove the shape."
            )
        if given.had_shape and not people.shape:
            log.warning(
                "The fixed items come from a fit with a free shape, but this model takes the "
                'population to be normal. To learn its shape, add shape = "free" to [population].'
            )
        self._source = "Model"
        self._recode = read_rules(rules_as_table(read_rules(recode, "[recode]")), "[recode]")
        self._spec = Spec(
            items=patterns,
            children=children,
            parents=parents,
            guessing=values.choice(guessing, "guessing"),
            exclude=values.names(exclude, "exclude"),
            priors=PriorSpec.read(priors),
            fixed_items=given.items,
            fixed_lambda=given.lambdas,
            unlisted=given.unlisted,
            reverse=values.names(reverse, "reverse"),
            correlated=sets,
            population=people,
            link=form.link,
            partial_credit=given.partial_credit,
            equal_slopes=values.choice(equal_slopes, "equal_slopes"),
            rising=values.choice(rising, "rising"),
        )

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        """Read a model file. A CSV that it names is looked for beside it."""
        text = open_small(path, "model file", "utf-8").text()
        return cls._from_text(text, str(path), posixpath.dirname(to_url(path)))

    @classmethod
    def parse(cls, text: str, *, source: str = "Model") -> "Model":
        """Read the text of a model file. Messages call it `source`."""
        return cls._from_text(tidy(text), source, "")

    @classmethod
    def _from_text(cls, text: str, source: str, folder: str) -> "Model":
        with _naming(source):
            given = values.table(parse_toml(text), "the model", _KEYS)
            fixed = given.get("fixed")
            for key in ("summary", "bank"):
                path = fixed.get(key) if isinstance(fixed, dict) else None
                if isinstance(path, str) and "://" not in path and not path.startswith("~"):
                    given["fixed"][key] = posixpath.join(folder, path)
            model = cls(given.pop("items", {}), **given)
        model._source = source
        return model

    def to_toml(self) -> str:
        """The text of a model file that stands alone: fixed items are written out in it."""
        spec = self._spec
        lambdas: dict[str, Any] = {}
        for (child, parent), lam in spec.fixed_lambda.items():
            several = len(spec.parents[child]) > 1
            lambdas[child] = lambdas.get(child, {}) | {parent: lam} if several else lam
        fixed = {
            "lambda": lambdas,
            "items": {name: item.to_table() for name, item in spec.fixed_items.items()},
        }
        document = {
            "link": spec.link != "probit" and spec.link,
            "guessing": spec.guessing,
            "equal_slopes": spec.equal_slopes,
            "partial_credit": spec.partial_credit,
            "rising": spec.rising,
            "exclude": spec.exclude,
            "reverse": spec.reverse,
            "correlated": spec.correlated[0] if len(spec.correlated) == 1 else spec.correlated,
            "traits": spec.children,
            "items": spec.items,
            "priors": spec.priors.to_table(),
            "fixed": {key: table for key, table in fixed.items() if table},
            "recode": rules_as_table(self._recode),
            "population": spec.population.to_table(),
        }
        return tomli_w.dumps({key: value for key, value in document.items() if value})

    def _without(self, patterns: Sequence[str]) -> "Model":
        """This model with more items excluded."""
        model = copy.copy(self)
        exclude = dict.fromkeys([*self._spec.exclude, *patterns])
        model._spec = replace(self._spec, exclude=tuple(exclude))
        return model

    def _with_curves(self, link: str | None, guessing: bool | Names | None) -> "Model":
        """This model with another link or other guessing, unless they are None."""
        model = copy.copy(self)
        if link is not None and _link(link) != self._spec.link:
            if self._spec.fixed_items:
                raise InputError(
                    f"--link: the model's fixed items are on the {self._spec.link} scale. "
                    "Set the link in the model itself."
                )
            model._spec = replace(model._spec, link=link)
        if guessing is not None:
            model._spec = replace(model._spec, guessing=values.choice(guessing, "--guessing"))
        return model

    def _with_fixed_priors(self) -> "Model":
        model = copy.copy(self)
        model._spec = replace(self._spec, priors=replace(self._spec.priors, learnt=()))
        return model

    def _select(self, column_names: Iterable[str]) -> list[str]:
        """The columns that are items of this model, in their own order."""
        with _naming(self._source):
            return list(binding.select(self._spec, list(column_names)))

    def _bind(
        self, observed: Observed, *, dropped: Sequence[str] | None = None, subjects: int = 0
    ) -> Design:
        """The design for a cohort, from each item's count of each code.

        `dropped` are the columns of the cohort's source that its import left out, which `exclude`
        may name. If they are not known, an entry of `exclude` that matches nothing may have done
        its work there, and gets a note instead of an error. With the number of `subjects`, an item
        that a few of them all answered alike may stay.
        """
        with _naming(self._source):
            return binding.bind(self._spec, observed, dropped, subjects)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return False
        return self._spec == other._spec and self._recode == other._recode

    def __hash__(self) -> int:
        return hash(frozenset(self._spec.parents.items()))

    def __repr__(self) -> str:
        return as_text(self._spec)

    def _repr_html_(self) -> str:
        return as_html(self._spec)


def as_model(model: "Model | PathLike") -> Model:
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | OsPath) or "\n" in str(model):
        raise InputError(
            f"The model must be a Model or the path of a model file, not {values.shown(model)}. "
            "Model.parse reads the text of one."
        )
    return Model.load(model)


@contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{source}: {error}")) from None


def _lists(given: Any, place: str) -> dict[str, tuple[str, ...]]:
    lists = {}
    for trait, entries in values.table(given, place).items():
        misplaced_link = trait == "link" and isinstance(entries, str) and entries in LINKS
        if trait in ("guessing", "exclude", "equal_slopes", "partial_credit") or misplaced_link:
            raise InputError(
                f'"{trait}" stands under {place}, where it would name a trait. '
                "Move it to the top of the file, above the first [table]."
            )
        if trait in ("reverse", "correlated", "rising"):
            log.warning(
                '"%s" stands under %s, so it names a trait. If it is meant as the key, move it to '
                "the top of the file, above the first [table].",
                *(trait, place),
            )
        if isinstance(entries, Mapping):
            raise InputError(
                f"{place} {trait} must be a list of names. If the trait's name holds a dot, "
                "put it in quotes."
            )
        lists[trait] = values.names(entries, f"{place} {trait}")
    return lists


def _link(given: Any) -> str:
    if not isinstance(given, str) or given not in LINKS:
        known = " or ".join(f'"{link}"' for link in LINKS)
        raise InputError(f"link must be {known}, not {values.shown(given)}.")
    return given


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(f"{text}\n")
    except RecursionError:
        raise InputError("the brackets are nested too deeply for a model file.") from None
    except ValueError as error:
        lines = f"{text}\n".split("\n")
        at = re.search(r"at line (\d+)", str(error))
        line = lines[int(at[1]) - 1] if at else text.strip().rpartition("\n")[2]
        advice = 'Names in a list go in quotes, as in verbal = ["v*", "n12"].'
        if line.startswith("```"):
            advice = "Remove the lines of backticks around the text."
        elif re.search("[“”‘’]", line):
            advice = "Replace the curly quotes with straight ones."
        elif odd := re.search(r"[^\S \t]|[\u200b\ufeff]", line):
            advice = f"Remove the invisible character U+{ord(odd[0]):04X}."
        elif "overwrite" in str(error) or "twice" in str(error):
            advice = "A key or table may appear only once."
        elif re.search(r"=\s*(True|False|TRUE|FALSE)", line):
            advice = "Write true and false in lower case."
        elif not re.fullmatch(r"""[\w\s"'\[\].-]*""", line.partition("=")[0], re.ASCII) or (
            " " in line.partition("=")[0].strip()
        ):
            advice = 'A trait whose name has spaces or accents goes in quotes: "my trait" = [...].'
        raise InputError(f"not valid TOML: {error}, in {values.shown(line)}. {advice}") from None


def as_text(spec: Spec) -> str:
    lines = ["Model"]
    for depth, trait, lam, items in _outline(spec):
        link = f" (λ {lam})" if lam else ""
        lines.append(f"{'  ' * (depth + 1)}{trait}{link}{': ' if items else ''}{items}")
    return "\n".join(lines + [f"  {key}: {text}" for key, text in _settings(spec)])


def as_html(spec: Spec) -> str:
    cell = '<td style="text-align:left;padding-left:{}em">{}</td>'
    rows = [
        cell.format(0.5 + 1.5 * depth, escape(trait))
        + "".join(cell.format(0.5, escape(text)) for text in texts)
        for depth, trait, *texts in _outline(spec)
    ]
    return (
        "<table><thead><tr><th>trait</th><th>λ</th><th>items</th></tr></thead><tbody>"
        + "".join(f"<tr>{row}</tr>" for row in rows)
        + "</tbody></table><ul>"
        + "".join(f"<li>{key}: {escape(text)}</li>" for key, text in _settings(spec))
        + "</ul>"
    )


def _outline(spec: Spec) -> Iterator[tuple[int, str, str, str]]:
    for depth, trait, parent in outline(spec.parents):
        lam = "free" if depth else ""
        if (trait, parent) in spec.fixed_lambda:
            lam = f"fixed at {spec.fixed_lambda[trait, parent]:g}"
        yield depth, trait, lam, some(spec.items.get(trait, ()))


def _settings(spec: Spec) -> list[tuple[str, str]]:
    def chosen(choice: Choice, every: str) -> str:
        return every if choice is True else some(choice or ())

    settings = {
        "link": "" if spec.link == "probit" else spec.link,
        "guessing": chosen(spec.guessing, "every dichotomous item"),
        "equal slopes": chosen(spec.equal_slopes, "every item"),
        "partial credit": chosen(spec.partial_credit, "every item with more than two categories"),
        "rising": chosen(spec.rising, "every item"),
        "correlated": "; ".join(
            ("residuals of " if spec.parents[members[0]] else "") + some(members)
            for members in spec.correlated
        ),
        "reversed": some(spec.reverse),
        "excluded": some(spec.exclude),
        "fixed items": some(list(spec.fixed_items)),
        "priors": spec.priors.describe(),
        "population": some(spec.population.columns),
        "shape": spec.population.shape or "",
    }
    return [(key, text) for key, text in settings.items() if text]
