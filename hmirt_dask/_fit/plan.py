"""From a user's data, model and options to a checked plan. Nothing at the output changes here."""

import json
import os
import platform
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from importlib import metadata
from typing import Any
from uuid import uuid4

import numpy as np

from hmirt_dask._analyses.findings.linking import BankParts, find_parts
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._fit import choice, population
from hmirt_dask._fit.ledger import Ledger
from hmirt_dask._fit.options import Options, settle
from hmirt_dask._model.binding import category_counts, report_anchors
from hmirt_dask._model.census import Census
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.priors import collapsing_traits
from hmirt_dask._model.model import Model, as_model
from hmirt_dask._model.values import NameMatcher
from hmirt_dask._readers.as_cohort import as_cohort, reading_of
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store import location
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._version import __version__

ONLY_TRAIT = "theta"


@dataclass
class FitPlan:
    """`stored` holds the attributes of the fit that is resumed, if there is one.

    `model_given` is whether the model had a say in how a table was read, as it must on resuming.
    `undecided` holds the user's options, if the marginal sampler is only on trial.
    `may_replace` is whether the fit takes over from one that appears at `url` meanwhile.
    """

    url: str
    cohort: Cohort
    model: Model
    options: Options
    setup: Setup
    stored: dict[str, Any] | None
    id: str
    model_given: bool
    undecided: dict[str, Any] | None
    may_replace: bool

    @cached_property
    def parts(self) -> BankParts:
        fitted = self.setup.rows(self.setup.subjects, 0, self.setup.subjects)
        return find_parts(self.cohort, self.setup.design, fitted)

    def with_fast(self) -> "FitPlan":
        """The plan that the user would have had with `--sampler fast`."""
        options = settle((self.undecided or {}) | {"sampler": "fast"}, None, self.url)
        subjects = self.setup.subjects
        options = options.suiting(self.setup.design, subjects, self.setup.answers(subjects))
        setup = replace(self.setup, sampler=options.sampler, warmup=options.warmup)
        return replace(self, options=options, setup=setup, undecided=None)

    def is_stored(self) -> bool:
        """Whether the output holds this fit by now, and not nothing or one to be replaced."""
        if location.kind_of(self.url) != "fit":
            return False
        work: Any = location.open_group(self.url).attrs.get("work", {})
        return work.get("id") == self.id

    def first_attrs(self) -> dict[str, Any]:
        setup = self.setup
        versions = {name: metadata.version(name) for name in ("numpy", "numba", "dask", "zarr")}
        return {
            "finished": False,
            "model": self.model.to_toml(),
            "model_given": self.model_given,
            "design": json.dumps(setup.design.to_json()),
            "seed": setup.seed,
            "sampler": setup.sampler,
            "chains": setup.chains,
            "warmup": setup.warmup,
            "draws": 0,
            "iterations": 0,
            "seconds": 0.0,
            "subjects": setup.subjects,
            **self.cohort.reader(setup.design.items, setup.design.codes).record,
            "parts": self.parts.to_json(),
            **self.cohort.record,
            "reading": reading_of(self.cohort, self.model),
            "versions": {"hmirt-dask": __version__, "python": platform.python_version()} | versions,
            "options": asdict(self.options),
            "work": asdict(Ledger(self.id, undecided=self.undecided)),
        }


def make_plan(
    data: Any,
    model: Any,
    url: str,
    given: dict[str, Any],
    *,
    link: str | None = None,
    guessing: Any = None,
    resume: bool,
    overwrite: bool,
    table_options: dict[str, Any],
) -> FitPlan:
    if resume and overwrite:
        raise InputError("Give only one of --resume and --overwrite.")
    stored = _fit_to_resume(url, (data, model), resume=resume, overwrite=overwrite)
    options = settle(given, stored["options"] if stored else None, url)

    if model is not None:
        model = as_model(model)._without(options.exclude)
        model_given = True
    elif stored:
        model = Model.parse(stored["model"], source=f"The model of {url}")
        model_given = stored.get("model_given", True)
    else:
        model_given = False
    cohort = as_cohort(data, model=model if model_given else None, like=stored, **table_options)
    _check_cohort(cohort, url, stored)
    if model is None:
        model = _model_of(cohort, guessing)._without(options.exclude)
    model = model._with_curves(link, guessing)
    model = _with_settled_priors(model, options.sampler, stored)
    design, census = _bind(model, cohort, options, stored, url)
    if design.free_shape:
        choice.check_shape(design, given.get("sampler"))
        given = given | {"sampler": "marginal", "seed": options.seed}
        options = settle(given, stored["options"] if stored else None, url)

    counts = category_counts(design, cohort.observed)
    subjects = min(options.sample or cohort.size, cohort.size)
    answers = counts.sum(axis=1) * subjects / cohort.size
    undecided = _options_on_trial(design, options, given, stored, subjects, answers)
    if undecided:
        options = settle(undecided | {"sampler": "marginal"}, None, url)
    elif not stored:
        options = options.suiting(design, subjects, answers)
    if options.sampler == "marginal" and (refusal := choice.refusal(design, options)):
        raise choice.refused(design, refusal)
    if options.sampler == "marginal":
        began_so = stored and stored["options"].get("hamiltonian", False)
        is_class = bool(began_so) if stored else choice.is_class(design, subjects)
        options = replace(options, hamiltonian=is_class)

    setup = Setup(
        design=design,
        counts=counts,
        cohort=cohort.size,
        subjects=subjects,
        sampler=options.sampler,
        chains=options.chains,
        warmup=options.warmup,
        seed=options.seed,
        census=census,
    )
    _warn_of_collapse(design, setup.subjects, options.sampler)
    name = stored["work"]["id"] if stored else uuid4().hex[:12]
    may_replace = resume or overwrite
    return FitPlan(
        url, cohort, model, options, setup, stored, name, model_given, undecided, may_replace
    )


def _fit_to_resume(
    url: str, inputs: tuple[Any, ...], *, resume: bool, overwrite: bool
) -> dict[str, Any] | None:
    """Its attributes; or None, once it is sure that a new fit may be written at `url`."""
    try:
        if location.is_blank(url):
            return None
    except InputError:
        raise
    except Exception as error:  # Each file system has errors of its own.
        raise InputError(f"{url} cannot be reached: {error}.") from None
    if resume:
        return dict(location.open_store(url, "fit").attrs)
    if not overwrite and location.kind_of(url) == "fit":
        raise InputError(
            f"{url} exists. Continue it with --resume, replace it with --overwrite, "
            "or choose another output."
        )
    paths = [path for path in inputs if isinstance(path, str | os.PathLike)]
    location.check_output(url, overwrite, *paths)
    return None


def _check_cohort(cohort: Cohort, url: str, stored: dict[str, Any] | None) -> None:
    if stored and cohort.fingerprint != stored["cohort_fingerprint"]:
        raise _started_otherwise(url, "other responses")
    if not stored and f"{cohort.url}/".startswith(f"{url}/"):
        raise InputError(f"The output {url} would replace the input {cohort.url}. Choose another.")
    if f"{url}/".startswith(f"{cohort.url}/"):
        raise InputError(f"The output {url} lies inside the input {cohort.url}. Choose another.")


def _bind(
    model: Model, cohort: Cohort, options: Options, stored: dict[str, Any] | None, url: str
) -> tuple[Design, Census | None]:
    """The model on the cohort's items and columns, which a resumed fit must have had too."""
    dropped = cohort.about.get("dropped", {} if "truth" in cohort.about else None)
    columns = NameMatcher([*cohort.items, *(dropped or ())])
    for pattern in options.exclude:
        if not columns.match(pattern):
            raise columns.no_match(pattern, "--exclude")
    design = model._bind(
        cohort.observed,
        dropped=list(dropped) if isinstance(dropped, dict) else None,
        subjects=cohort.size,
    )
    report_anchors(model._spec, design, columns.names, insist=not stored)
    if options.sampler == "paper":
        choice.check_paper(design)
    design, census = population.with_regression(model, design, cohort, options, stored)
    if stored and design.to_json() != json.loads(stored["design"]):
        raise _started_otherwise(
            url, "another model or other columns" if census else "another model"
        )
    if stored and (then := stored["versions"]["hmirt-dask"]) != __version__:
        log.warning("%s was started by version %s, whose draws may differ from ours.", url, then)
    return design, census


def _options_on_trial(
    design: Design,
    options: Options,
    given: dict[str, Any],
    stored: dict[str, Any] | None,
    subjects: int,
    answers: np.ndarray,
) -> dict[str, Any] | None:
    """The user's options, if the fit tries the marginal sampler by its own choice."""
    if stored:
        asked = stored["work"].get("undecided")
        return asked | given if asked else None
    if "sampler" in given:
        return None
    if doubt := choice.doubt(design, options, subjects, answers):
        log.info("Chose the fast sampler, since %s.", doubt)
        return None
    log.info("Chose the marginal sampler, the faster for %s subjects.", f"{subjects:,}")
    return given | {"seed": options.seed}


def _model_of(cohort: Cohort, guessing: Any) -> Model:
    if cohort.model is not None:
        return Model.parse(cohort.model, source=f"The model of {cohort.url}")
    log.info(
        "All the items are taken to measure one trait, named %s, with %s. "
        "For another model, give --model.",
        *(ONLY_TRAIT, "guessing" if guessing else "no guessing"),
    )
    return Model({ONLY_TRAIT: "*"})


def _started_otherwise(url: str, what: str) -> InputError:
    return InputError(
        f"{url} was started with {what}, so it cannot be resumed. Give it the data and model "
        "that it had, or start anew with --overwrite or another output."
    )


def _with_settled_priors(model: Model, sampler: str | None, stored: dict[str, Any] | None) -> Model:
    """The paper's sampler learns no priors, and nor does a resumed fit that began without."""
    began_fixed = stored and not Design.from_json(json.loads(stored["design"])).priors.learnt
    return model._with_fixed_priors() if sampler == "paper" or began_fixed else model


def _warn_of_collapse(design: Design, subjects: int, sampler: str | None) -> None:
    if traits := collapsing_traits(design, subjects):
        cure = "leave `a` and `learn` out of [priors]"
        log.warning(
            "The slopes' prior is fixed and wide, and there are many items for %s subjects: %s. "
            "The scale will collapse: slopes come out too large, and scores too close together "
            "with intervals that are too narrow. To learn the priors instead, %s.",
            f"{subjects:,}",
            some([f"{count:,} on {trait}" for trait, count in traits.items()]),
            f"use another sampler than paper, and {cure}" if sampler == "paper" else cure,
        )
