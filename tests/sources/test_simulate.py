import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from hmirt_dask import InputError, Model, simulate
from hmirt_dask._cli import main
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design
from hmirt_dask._model.population import trait_correlation
from hmirt_dask._store.cohort import CHUNK, Cohort

pytestmark = pytest.mark.slow


MODEL = Model(
    {"w": "w?", "x": ["x?", "w1"], "y": "y?", "z": ["z1", "z2", "z3"]},
    traits={"top": ["low", "y", "z"], "low": ["w", "x"]},
    guessing=["x?"],
    fixed={"lambda": {"w": 1}},
)
ITEMS = {f"{trait}{k}": k + 1 for trait in "wxy" for k in (1, 2, 3)}


def opened(data):
    cohort = Cohort(data.attrs["url"])
    design = Design.from_json(cohort.about["truth"]["design"])
    return cohort, design, labels.unpack(design, cohort.about["truth"]["parameters"])


@pytest.fixture(scope="module")
def large():
    truth = {"lambda": {"x": -0.5}, "items": {"x1": {"a": -1, "b": 1, "c": 0.3, "codes": [1, 5]}}}
    return simulate(MODEL, subjects=CHUNK + 7000, seed=1, items=ITEMS, truth=truth, missing=0.1)


def test_traits_have_the_trees_correlations(large):
    _, design, true = opened(large)
    theta = np.array([large[f"true_{trait}"] for trait in design.traits])
    assert true.lam[:2].tolist() == [1, -0.5]
    error = theta @ theta.T / theta.shape[1] - trait_correlation(design.parent, true.lam)
    assert np.abs(error).max() < 4.5 * np.sqrt(2 / theta.shape[1])


def test_responses_follow_the_models_curves(large):
    _, design, true = opened(large)
    theta = np.array([large[f"true_{trait}"] for trait in design.traits[: design.n_first]])
    responses = large["responses"].values
    assert true.c[design.items.index("x1")] == 0.3
    assert abs(np.isnan(responses).mean() - 0.1) < 4.5 * np.sqrt(0.09 / responses.size)
    for i, codes in enumerate(design.codes):
        seen = ~np.isnan(responses[:, i])
        assert np.unique(responses[seen, i]).tolist() == list(codes)
        eta = true.a[i] @ theta[:, seen]
        for code, cut in zip(codes[1:], true.cuts[i], strict=False):
            p = true.c[i] + (1 - true.c[i]) * stats.norm.cdf(eta - cut)
            for half in (eta < 0, eta >= 0):
                excess = ((responses[seen, i] >= code) - p)[half].sum()
                assert abs(excess) < 4.5 * np.sqrt((p * (1 - p))[half].sum())


def test_given_truth_stays_free_in_the_carried_model(large):
    assert Model.parse(opened(large)[0].model) == MODEL


def test_a_small_cohort_is_the_start_of_a_large_one_and_seeds_differ():
    small, big, other = (
        simulate(MODEL, subjects=n, seed=seed, items=ITEMS, missing=0.2)
        for n, seed in [(50, 3), (CHUNK + 1, 3), (50, 4)]
    )
    assert opened(small)[0].about["truth"] == opened(big)[0].about["truth"]
    assert small.equals(big.isel(subject=slice(50)))
    assert not small["responses"].equals(other["responses"])
    assert big["subject"][-1].values == str(CHUNK + 1)


PAPER = [0.95, 0.9, 0.85, 0.8]


@pytest.mark.parametrize(
    ("preset", "subjects", "lam", "slopes", "guessing", "fixed"),
    [
        ("paper-1", 500, PAPER, 180, 0, (0, 0)),
        ("paper-2", 2000, PAPER, 180, 0, (0, 0)),
        ("paper-3", 5000, PAPER, 180, 0, (0, 0)),
        ("paper-4", 5000, PAPER, 180, 0, (180, 4)),
        ("paper-5", 5000, [0] * 4, 180, 0, (180, 0)),
        ("paper-6", 5000, [1] * 4, 180, 0, (180, 0)),
        ("paper-7", 5000, PAPER, 180, 0, (180, 0)),
        ("paper-8", 10000, [*PAPER, 0.75], 202, 180, (0, 0)),
        ("enem", 44000, [0.98, 0.964, 0.936, 0.892, 0.686], 191, 180, (0, 0)),
        ("enem-simple", 44000, [0.98, 0.964, 0.936, 0.892, 0.686], 185, 180, (0, 0)),
    ],
)
def test_presets(preset, subjects, lam, slopes, guessing, fixed):
    cohort, design, true = opened(simulate(preset, seed=0))
    fitted = Model.parse(cohort.model)._bind(cohort.observed)
    assert (cohort.size, true.lam[:-1].tolist()) == (subjects, lam)
    assert (design.loads.sum(), design.guessing.sum()) == (slopes, guessing)
    assert (fitted.fixed_item.sum(), fitted.fixed_lam.sum()) == fixed
    assert (fitted.items, fitted.codes) == (design.items, design.codes)
    assert np.array_equal(fitted.loads, design.loads)
    assert np.array_equal(fitted.guessing, design.guessing)
    given = fitted.blank()
    assert np.array_equal(given.a[fitted.fixed_item], true.a[fitted.fixed_item])
    assert np.array_equal(given.cuts[fitted.fixed_item], true.cuts[fitted.fixed_item])
    assert not given.lam.any()
    if preset.startswith("enem"):
        assert design.traits == ("CH", "CN", "LC", "MT", "essay", "general")
        assert design.codes[-5:] == (tuple(range(0, 201, 20)),) * 5


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("paper-9", {}, "no preset"),
        ("enem", {"subjects": 0}, "number of subjects"),
        ("enem", {"seed": -1}, "seed"),
        ("enem", {"missing": 1.5}, "share of missing"),
        ("enem", {"items": ITEMS}, "its own items"),
        (MODEL, {}, r'pattern "w\?" need names'),
        (MODEL, {"items": ITEMS | {"stray": 2}}, '"stray" is under no trait'),
        (MODEL, {"items": ITEMS | {"w1": 1}}, 'categories of "w1"'),
        (MODEL, {"items": ITEMS, "truth": {"items": {"y2": {"a": 1, "b": 0}}}}, "3 categories"),
    ],
)
def test_mistakes_leave_no_cohort(tmp_path, model, options, message):
    with pytest.raises(InputError, match=message):
        simulate(model, out=tmp_path / "c.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_the_model_file_is_never_the_output(tmp_path):
    (path := tmp_path / "model.toml").write_text(text := '[items]\nskill = ["q1", "q2", "q3"]\n')
    with pytest.raises(InputError, match="would replace the input"):
        simulate(path, out=path, overwrite=True)
    assert path.read_text() == text


def test_the_command(tmp_path):
    out = str(tmp_path / "c.zarr")
    command = ["simulate", "paper-1", "--out", out, "--seed", "1", "--subjects"]
    assert CliRunner().invoke(main, [*command, "20"]).exit_code == 0
    assert CliRunner().invoke(main, [*command, "30"]).exit_code == 2
    assert Cohort(out).size == 20
    assert CliRunner().invoke(main, [*command, "30", "--overwrite"]).exit_code == 0
    assert Cohort(out).size == 30
