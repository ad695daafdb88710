"""`Model`: what a model file says, checked, before it meets any data."""

import posixpath
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from html import escape
from os import PathLike as OsPath
from typing import Any

import numpy as np
import tomli_w

from hmirt_dask._errors import InputError, some
from hmirt_dask._model import binding, tree, values
from hmirt_dask._model.binding import Observed, Spec, category_counts
from hmirt_dask._model.design import Design, Priors
from hmirt_dask._model.fixed import read_fixed
from hmirt_dask._model.limits import PRIOR_RANGES
from hmirt_dask._model.text import printable, read_text, tidy
from hmirt_dask._store.location import PathLike, to_url

__all__ = ["Model", "as_model", "category_counts"]

Names = str | Iterable[str]

_KEYS = ("guessing", "exclude", "traits", "items", "priors", "fixed")


class Model:
    """A hierarchical IRT model. The arguments are the keys of a model file.

    items     First-level trait -> item names or shell patterns. An item listed under several
              traits loads on each.
    traits    Upper trait -> its children.
    guessing  Whether dichotomous items have a lower asymptote: True, False or item patterns.
    exclude   Patterns of items to leave out.
    priors    For example `{"a": {"mean": 1, "sd": 2}, "c": {"alpha": 2, "beta": 8}}`.
    fixed     Given values, for example `{"lambda": {"verbal": 0.9}, "summary": "bank.csv"}`.
    """

    def __init__(
        self,
        items: Mapping[str, Names],
        *,
        traits: Mapping[str, Names] | None = None,
        guessing: bool | Names = False,
        exclude: Names = (),
        priors: Mapping[str, Mapping[str, float]] | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        patterns, children = _lists(items, "[items]"), _lists(traits, "[traits]")
        if not patterns:
            raise InputError('[items] is missing or empty. Add a line such as ability = ["q*"].')
        for trait, entries in patterns.items():
            if not entries:
                raise InputError(f"[items] {trait} has no items. List some, or remove the trait.")
        parents = tree.parents_of(list(patterns), children)
        fixed_items, fixed_lambda = read_fixed(fixed, patterns, parents)
        tree.check_lambdas(list(parents), children, fixed_lambda)
        switch = isinstance(guessing, bool | np.bool_)
        self._source = "Model"
        self._spec = Spec(
            items=patterns,
            children=children,
            parents=parents,
            guessing=bool(guessing) if switch else values.names(guessing, "guessing"),
            exclude=values.names(exclude, "exclude"),
            priors=_priors(priors),
            fixed_items=fixed_items,
            fixed_lambda=fixed_lambda,
        )

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        """Read a model file. A summary CSV that it names is looked for beside it."""
        text = read_text(path, "model file")
        return cls._from_text(text, str(path), posixpath.dirname(to_url(path)))

    @classmethod
    def parse(cls, text: str, *, source: str = "Model") -> "Model":
        """Read the text of a model file. Messages call it `source`."""
        return cls._from_text(tidy(text), source, "")

    @classmethod
    def _from_text(cls, text: str, source: str, folder: str) -> "Model":
        with _naming(source):
            given = values.table(_toml(text), "the model", _KEYS)
            fixed = given.get("fixed")
            path = fixed.get("summary") if isinstance(fixed, dict) else None
            if isinstance(path, str) and "://" not in path and not path.startswith("~"):
                given["fixed"]["summary"] = posixpath.join(folder, path)
            model = cls(given.pop("items", {}), **given)
        model._source = source
        return model

    def to_toml(self) -> str:
        """The text of a model file that stands alone: fixed items are written out in it."""
        spec = self._spec
        fixed = {
            "lambda": spec.fixed_lambda,
            "items": {name: item.to_table() for name, item in spec.fixed_items.items()},
        }
        document = {
            "guessing": spec.guessing,
            "exclude": spec.exclude,
            "traits": spec.children,
            "items": spec.items,
            "priors": {
                kind: dict(zip(_prior_keys(kind), pair, strict=True))
                for kind, pair in asdict(spec.priors).items()
            },
            "fixed": {key: table for key, table in fixed.items() if table},
        }
        return tomli_w.dumps({key: value for key, value in document.items() if value})

    def _select(self, column_names: Iterable[str]) -> list[str]:
        """The columns that are items of this model, in their own order."""
        with _naming(self._source):
            return list(binding.select(self._spec, list(column_names)))

    def _bind(self, observed: Observed, *, dropped: Sequence[str] | None = None) -> Design:
        """The design for a cohort, from each item's count of each code.

        `dropped` are the columns of the cohort's source that its import left out, which `exclude`
        may name. If they are not known, an entry of `exclude` that matches nothing may have done
        its work there, and gets a note instead of an error.
        """
        with _naming(self._source):
            return binding.bind(self._spec, observed, dropped)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._spec == other._spec

    def __hash__(self) -> int:
        return hash(frozenset(self._spec.parents.items()))

    def __repr__(self) -> str:
        lines = ["Model"]
        for depth, trait, lam, items in self._outline():
            link = f" (λ {lam})" if lam else ""
            lines.append(f"{'  ' * (depth + 1)}{trait}{link}{': ' if items else ''}{items}")
        return "\n".join(lines + [f"  {key}: {text}" for key, text in self._settings()])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left;padding-left:{}em">{}</td>'
        rows = [
            cell.format(0.5 + 1.5 * depth, escape(trait))
            + "".join(cell.format(0.5, escape(text)) for text in texts)
            for depth, trait, *texts in self._outline()
        ]
        return (
            "<table><thead><tr><th>trait</th><th>λ</th><th>items</th></tr></thead><tbody>"
            + "".join(f"<tr>{row}</tr>" for row in rows)
            + "</tbody></table><ul>"
            + "".join(f"<li>{key}: {escape(text)}</li>" for key, text in self._settings())
            + "</ul>"
        )

    def _outline(self) -> Iterator[tuple[int, str, str, str]]:
        spec = self._spec
        for depth, trait in tree.outline(spec.parents):
            lam = "free" if depth else ""
            if trait in spec.fixed_lambda:
                lam = f"fixed at {spec.fixed_lambda[trait]:g}"
            yield depth, trait, lam, some(spec.items.get(trait, ()))

    def _settings(self) -> list[tuple[str, str]]:
        spec = self._spec
        guessing = {True: "every dichotomous item", False: ""}
        priors = [
            f"{kind} ~ Beta({x:g}, {y:g})" if kind == "c" else f"{kind} ~ N({x:g}, {y:g}²)"
            for kind, (x, y) in asdict(spec.priors).items()
        ]
        settings = {
            "guessing": (
                guessing[spec.guessing] if isinstance(spec.guessing, bool) else some(spec.guessing)
            ),
            "excluded": some(spec.exclude),
            "fixed items": some(list(spec.fixed_items)),
            "priors": ", ".join(priors),
        }
        return [(key, text) for key, text in settings.items() if text]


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


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(f"{text}\n")
    except RecursionError:
        raise InputError("the brackets are nested too deeply for a model file.") from None
    except ValueError as error:
        lines, at = f"{text}\n".split("\n"), re.search(r"at line (\d+)", str(error))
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


def _lists(given: Any, place: str) -> dict[str, tuple[str, ...]]:
    lists = {}
    for trait, entries in values.table(given, place).items():
        if trait in ("guessing", "exclude"):
            raise InputError(
                f'"{trait}" stands under {place}, where it would name a trait. '
                "Move it to the top of the file, above the first [table]."
            )
        if isinstance(entries, Mapping):
            raise InputError(
                f"{place} {trait} must be a list of names. If the trait's name holds a dot, "
                "put it in quotes."
            )
        lists[trait] = values.names(entries, f"{place} {trait}")
    return lists


def _prior_keys(kind: str) -> tuple[str, str]:
    return ("alpha", "beta") if kind == "c" else ("mean", "sd")


def _priors(given: Any) -> Priors:
    priors = asdict(Priors())
    for kind, entry in values.table(given, "[priors]", list(priors)).items():
        keys = _prior_keys(kind)
        pair = dict(zip(keys, priors[kind], strict=True))
        pair |= values.table(entry, f"[priors] {kind}", keys)
        least, most = PRIOR_RANGES[kind]
        priors[kind] = tuple(
            values.number(value, f"[priors] {kind}: {key}", -most if key == "mean" else least, most)
            for key, value in pair.items()
        )
    return Priors(**priors)
