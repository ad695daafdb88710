"""A fit of raw answer sheets passes on how it read them."""

import shutil

import numpy as np
import pandas as pd
from click.testing import CliRunner

import hmirt_dask as hm
from hmirt_dask._cli import main
from tests.tiny import ITEMS, MODEL

WORDS = ["Never", "Seldom", "Often", "Always"]


def test_score_reads_new_sheets_as_the_fit_did_when_its_cohort_is_gone(tmp_path):
    rng = np.random.default_rng(2)
    sheets = pd.DataFrame({item: rng.choice(["A", "B", "B", ""], 200) for item in ITEMS})
    sheets = sheets.assign(c3=rng.choice(WORDS, 200), school=rng.choice(["North", "South"], 200))
    sheets.to_csv(table := tmp_path / "sheets.csv", index_label="id")
    sheets[:3].to_csv(new := tmp_path / "new.csv", index_label="id")
    (model := tmp_path / "model.toml").write_text(f"{MODEL}[recode]\nc3 = {WORDS}\n")
    (key := tmp_path / "key.csv").write_text("".join(f"{i},B\n" for i in ITEMS if i != "c3"))

    def run(*words):
        done = CliRunner().invoke(main, [*map(str, words), "--threads", "1"])
        assert done.exit_code == 0, done.output

    fit = tmp_path / "fit.zarr"
    reading = ["--model", model, "--key", key, "--blanks", "wrong", "--carry", "school"]
    run("fit", table, "--out", fit, *reading, "--chains", 2, "--warmup", 12, "--draws", 12)
    run("fit", table, "--out", fit, "--resume", "--draws", 16)
    shutil.rmtree(fit / "hmirt-work")
    run("score", new, "--fit", fit, "--out", tmp_path / "scores.zarr")

    scores = hm.export(tmp_path / "scores.zarr").to_dataframe()
    pd.testing.assert_frame_equal(scores, hm.export(fit).to_dataframe()[:3])
    assert scores["school"].tolist() == sheets["school"][:3].tolist()
    assert scores["A_answered"].tolist() == [4, 4, 4]
