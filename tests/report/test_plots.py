import io
import json
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import hmirt_dask as hm
from hmirt_dask import plots
from hmirt_dask._results.drawing import draw_wright_map
from hmirt_dask._results.scores import StoredScores, binned_scores
from hmirt_dask._store.cohort import CHUNK
from tests.report.exam import MARKUP, MATHS, QUIET


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def calls(fit, items):
    """For each plot: its arguments, its keywords and a text that it must show."""
    return {
        "agreement": ((fit, MATHS), {}, MATHS),
        "correlations": ((fit,), {}, MARKUP),
        "information": ((items,), {"trait": MATHS}, MATHS),
        "item_curve": ((items, MATHS), {}, MATHS),
        "person_fit": ((hm.person_fit(fit, **QUIET),), {}, "Person fit"),
        "recovery": ((fit.attrs["url"], "a"), {}, "slope: RMSE"),
        "scores": ((fit, MARKUP), {}, f"{MARKUP}: mean"),
        "trace": ((fit, f"a[{MATHS}, {MATHS}]"), {}, f"a[{MATHS}, {MATHS}]"),
        "tree": ((fit,), {}, f"{MATHS} (16 items)"),
    }


@pytest.mark.parametrize("name", plots.__all__)
def test_a_plot_takes_axes_or_makes_them_and_keeps_names_as_text(calls, ax, name):
    arguments, keywords, text = calls[name]
    assert getattr(plots, name)(*arguments, **keywords, ax=ax) is ax
    assert not pyplot.get_fignums()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.BytesIO(), format="svg")
    assert text in "".join(ElementTree.fromstring(svg.getvalue()).itertext())
    pyplot.switch_backend("agg")
    made = getattr(plots, name)(*arguments, **keywords)
    assert made.figure is pyplot.gcf()
    pyplot.close(made.figure)


def test_the_tree_puts_each_lambda_beside_its_trait(fit, ax):
    texts = plots.tree(fit, ax=ax).texts
    row = next(text.get_position()[1] for text in texts if text.get_text().startswith("z ("))
    (label,) = [text.get_text() for text in texts if getattr(text, "xy", (0, -1))[1] == row]
    draws = fit["posterior"]["lambda"].sel(trait="z")
    assert label == f"{draws.mean():.3f} ± {draws.std():.3f}"


def test_a_trace_has_each_chain_of_its_parameter(fit, ax):
    lines = plots.trace(fit, "b[y3]", ax=ax).lines
    wanted = fit["posterior"]["b"].sel(item="y3")
    np.testing.assert_array_equal([line.get_ydata() for line in lines], wanted)


def test_agreement_states_the_exports_figures(fit, ax):
    table = hm.export(fit, progress=False).to_dataframe()
    ours, true = table["z_mean"], table["true_z"]
    stated = re.findall(r"\d\.\d+", plots.agreement(fit, "z", ax=ax).get_title())
    wanted = ours.corr(true), np.sqrt(np.mean((ours - true) ** 2))
    np.testing.assert_allclose(np.array(stated, float), wanted, atol=0.00051)


def test_bins_over_several_chunks_with_official_scores_missing():
    random = np.random.default_rng(0)
    mean = np.sort(random.normal(size=2 * CHUNK + 5))
    official = 500 + 100 * mean + random.normal(0, 30, len(mean))
    official[: CHUNK + 9] = np.nan
    scores = xr.Dataset(
        {"mean": (("subject", "trait"), mean[:, None]), "column_0": ("subject", official)},
        {"trait": ["MT"], "subject": range(len(mean))},
        {"complete": True, "columns": ["official_MT"]},
    )
    scores["sd"] = ("subject", "trait"), np.where(mean > 0, 0.5, 0.3)[:, None]
    scores["answered"] = "subject", np.ones(len(mean), int)
    design = json.dumps(hm.Model({"MT": "q"})._bind({"q": {0: 1, 1: 1}}).to_json())
    fit = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"design": design}), "scores": scores})
    (binned,) = binned_scores(StoredScores(fit), ["MT"])
    pairs = official[CHUNK + 9 :], mean[CHUNK + 9 :]
    assert binned.reference == "official"
    np.testing.assert_array_equal(binned.marginal.counts, np.histogram(mean, 60)[0])
    np.testing.assert_array_equal(binned.joint.counts, np.histogram2d(*pairs, 60)[0])
    np.testing.assert_allclose(binned.error[[0, 20, 40, -1]], [0.3, 0.3, 0.5, 0.5])
    np.testing.assert_allclose(binned.joint.covariance, np.cov(pairs, ddof=0))


def test_a_wright_map_has_each_item_at_its_height_and_every_subject(fit, ax):
    (binned,) = binned_scores(StoredScores(fit), ["z"])
    places = np.array([-1.1, 0.55, 0.6, 40])
    draw_wright_map(ax, binned, places, ["a", MATHS, "c", "d"], ["pupils", "items"], 1)
    heights = {text.get_text().replace("\\", ""): text.get_position()[1] for text in ax.texts}
    assert heights == pytest.approx({"a": -1.1, f"{MATHS}, c": 0.6, "d↑": 4}, abs=0.15)
    rows = np.array([(bar.get_center()[1], -bar.get_width()) for bar in ax.patches])
    assert np.average(rows[:, 0], weights=rows[:, 1]) == pytest.approx(
        binned.marginal.mean, abs=0.02
    )


def test_mistakes_are_named(fit, items, unfinished):
    for call, message in [
        (lambda: plots.scores(fit, "nope"), "no trait 'nope'. There are: .*z"),
        (lambda: plots.trace(fit, "lambda"), "no free parameter 'lambda'"),
        (lambda: plots.trace(unfinished(0), "b[y3]"), "no draws yet"),
        (lambda: plots.scores(unfinished(9), "z"), "no scores yet"),
        (lambda: plots.item_curve(fit, "z1"), r"result of item_fit\(fit\)"),
        (lambda: plots.information(items), "either an item or a trait"),
        (lambda: plots.information(items, trait="g"), "no tested trait 'g'"),
    ]:
        with pytest.raises(hm.InputError, match=message):
            call()
    assert not pyplot.get_fignums()
