import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import hmirt_dask as hm
from hmirt_dask._cli import main
from hmirt_dask._model.labels import labels
from hmirt_dask._results.report import contents
from hmirt_dask._store.fit import LABEL_DIMS
from tests.report.exam import ITEMS, QUIET, RUN
from tests.report.reading import tables

pytestmark = pytest.mark.slow


@pytest.fixture
def text_of(tmp_path):
    def text_of(fit, **options):
        hm.report(fit, out=tmp_path / "report.html", overwrite=True, **QUIET, **options)
        return (tmp_path / "report.html").read_text("utf-8")

    return text_of


def sections(text):
    return set(re.findall(r'<section id="(\w+)"', text))


def test_the_command_writes_the_same_page_and_guards_its_output(fit, page, tmp_path):
    out = tmp_path / "report.html"
    out.write_text("mine")
    command = ["report", fit.attrs["url"], "--out", str(out), "--threads", "1"]
    refused = CliRunner().invoke(main, command)
    assert (refused.exit_code, out.read_text()) == (2, "mine")
    assert CliRunner().invoke(main, [*command, "--overwrite"]).exit_code == 0
    assert out.read_bytes() == page.read_bytes()


@pytest.mark.parametrize("draws", [0, 1])
def test_an_unfinished_fit(unfinished, text_of, draws):
    text = text_of(unfinished(draws))
    assert re.findall(r'<section id="(\w+)"', text)[0] == "unsettled"
    assert "command with --resume to complete it" in text
    assert ("no usable draws" in text) == (draws == 0)
    assert ("items" in sections(text)) == (draws > 0)
    assert "trait-table" not in text
    assert not re.search(r"[> ]nan\b", text)


def test_a_cohort_that_has_moved(fit, page, text_of, tmp_path, caplog):
    lost = fit.copy()
    lost.attrs = fit.attrs | {"cohort_url": str(tmp_path / "gone.zarr")}
    text = text_of(lost)
    assert "`cohort`" in caplog.text
    assert "not checked for misfit" in text
    assert sections(page.read_text("utf-8")) == sections(text)
    items = tables(text)["item-table"]
    assert list(items) == ["item", "trait", "difficulty", "discrimination", "guessing", "flag"]
    assert items["difficulty"].equals(tables(page.read_text("utf-8"))["item-table"]["difficulty"])
    assert text.count("<polyline") > len(ITEMS)
    assert "<circle" not in text

    moved = shutil.copytree(fit.attrs["cohort_url"], tmp_path / "moved.zarr")
    assert text_of(lost, cohort=moved) == page.read_text("utf-8")
    other = hm.simulate("paper-1", subjects=5, seed=1, progress=False)
    with pytest.raises(hm.InputError, match="does not hold the responses"):
        text_of(lost, cohort=other)
    assert [path.name for path in tmp_path.glob("report*")] == ["report.html"]


def test_one_trait_with_every_item_fixed_and_awkward_subjects(text_of):
    fixed = {f"q{k}": {"a": 1.0, "b": k / 4 - 0.5, "codes": [0, 1]} for k in range(5)}
    answers = np.random.default_rng(0).integers(2, size=(30, 5))
    table = pd.DataFrame(answers, [f"<script>{k}" for k in range(30)], list(fixed))
    model = hm.Model({"t": "q*"}, fixed={"items": fixed}, population={"standard": True})
    text = text_of(hm.fit(table, model, **RUN))
    assert "on the scale of the fixed items" in text
    assert list(tables(text)["class-table"]["pupil"]) == list(table.index)
    assert text.count("<script>") == 1
    assert text.count("<small>fixed</small>") == 10
    assert "Trace of" not in text
    assert sections(text) == {"findings", "scores", "items", "sampler"}


def made_up(fit, items, traits, draws):
    """A fit with no cohort and several roots, whose last item is negative."""
    names = [f"t{k % traits}_{k}" for k in range(items)]
    first = [f"t{t}" for t in range(traits)]
    roots = {f"g{t}": first[t : t + 5] for t in range(0, traits, 5)}
    model = hm.Model({trait: f"{trait}_*" for trait in first}, traits=roots)
    design, random = model._bind({name: {0: 1, 1: 1} for name in names}), np.random.default_rng(0)
    posterior = {
        kind: (("chain", "draw", LABEL_DIMS[kind]), random.normal(0.7, 0.02, (2, draws, len(v))))
        for kind, v in labels(design).items()
    }
    posterior["a"][1][..., -1] *= -1
    attrs = {"design": json.dumps(design.to_json()), "cohort_url": f"{fit.attrs['url']}.gone"}
    root = xr.Dataset(attrs=fit.attrs | attrs)
    return xr.DataTree.from_dict({"/": root, "posterior": xr.Dataset(posterior)})


def test_a_huge_exam_lists_every_item_and_draws_the_flagged_one(fit, text_of):
    text = text_of(made_up(fit, items=2_000, traits=50, draws=2))
    assert len(text.encode()) < 3e6
    assert len(tables(text)["item-table"]) == 2_000
    assert text.count('<figure id="item-') == 300
    assert 'id="item-1999"' in text


def test_a_bank_lists_few_items_and_lets_most_draws_go(fit, text_of, monkeypatch):
    monkeypatch.setattr(contents, "_MOST_HELD", 1000)
    monkeypatch.setattr("hmirt_dask._results.report.items._MOST_ALL_LISTED", 500)
    bank = made_up(fit, items=600, traits=5, draws=600)
    assert contents.describe(bank, None).fit["posterior"].sizes["draw"] == 300
    text = text_of(bank)
    assert "lists 500 of the 600 items" in text
    assert "2 chains of 600 draws" in text
    assert tables(text)["item-table"].iloc[-1][["item", "flag"]].tolist() == ["t4_599", "negative"]


def test_long_chains_are_thinned_for_the_figures_and_checks_only(fit, text_of, monkeypatch):
    long = made_up(fit, items=5, traits=5, draws=50_000)
    monkeypatch.setattr(contents, "_MOST_VALUES", 100_000)
    text = text_of(long)
    assert len(text) < 1e6
    assert "<b>Converged:</b>" in text
    assert "2 chains of 50,000 draws" in text
