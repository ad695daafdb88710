"""JSON lines."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError
from hmirt_dask._readers.formats import jsonlines

SHAPES = {
    "flat": lambda id, answers: [{"id": id, **answers}],
    "nested": lambda id, answers: [{"subject_id": id, "responses": answers or None}],
    "pairs": lambda id, answers: [
        {"id": id, "answers": [{"item": q, "response": x} for q, x in answers.items()]}
    ],
    "long": lambda id, answers: [
        {"subject": id, "item": q, "response": x} for q, x in (answers or {"item1": None}).items()
    ],
    "list": lambda id, answers: [
        {"id": id, "responses": [answers.get(f"item{k + 1}") for k in range(5)]}
    ],
}


@pytest.mark.parametrize(("shape", "seed"), list(zip(SHAPES, [1, 0, 2, 0, 1], strict=True)))
def test_any_table_comes_back(read, monkeypatch, shape, seed):
    monkeypatch.setattr(jsonlines, "_CELLS_IN_BLOCK", 1)
    random = np.random.default_rng([seed, *shape.encode()])
    codes = random.integers(0, 2, (random.integers(5, 150), 5)).astype(float)
    codes[1:][random.random(codes[1:].shape) < 0.5] = np.nan
    ids = [10**19 + k if seed else f'é "{k}", \u2028x' for k in range(len(codes))]
    frame = pd.DataFrame(codes, pd.Index(ids, object), [f"item{k + 1}" for k in range(5)])
    spelt, lines = [int, float, bool][seed], []
    for id, row in frame.iterrows():
        row = row.dropna().sample(frac=1, random_state=random) if lines else row
        for record in SHAPES[shape](id, {q: spelt(x) for q, x in row.items()}):
            lines += [json.dumps(record, ensure_ascii=False), *[""] * (random.random() < 0.1)]
    data = ["\n", "\r\n"][seed % 2].join(lines).encode(["utf-8-sig", "utf-16", "utf-8"][seed])
    expected = frame.to_csv(index_label="subject", float_format="%d", lineterminator="\n")
    assert read(gzip.compress(data) if seed == 2 else data) == expected


def test_an_item_may_first_come_on_the_last_line(read):
    lines = [json.dumps({"id": k, "q1": k % 2}) for k in range(3000)] + ['{"id": "z", "q2": 1}']
    assert read("\n".join(lines)).endswith("2999,1,\nz,,1\n")


def test_times_beside_the_responses_keep_their_fields_name(read, caplog):
    text = '{"id": 1, "seconds": {"q1": 3.5}, "responses": {"q1": 1}}\n'
    assert read(text) == "subject,q1\n1,1\n"
    assert "seconds.q1" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"id": 1, "q1": 0}]', "line 1: it holds JSON that is no object"),
        ('[\n  {\n    "id": 1\n  }\n]', "line 1: this is not a whole JSON object"),
        ('{\n  "id": 1\n}', "line 1: this is not a whole JSON object"),
        ('{"id": 1, "q1": 0}\n\n{"id": 2, "q', "line 3: this is not a whole JSON object"),
        ('{"id": 1, "q1": 0, "q1": 1}', "line 1: 'q1' is given twice"),
        ('{"id": 1, "r": [0, 1]}\n{"id": 2, "r": [1]}', "line 2: the list 'r' has 1 values"),
        ('{"id": 1, "r": [0, 1]}\n{"id": 2, "r": "01"}', "line 2: 'r' is one value here"),
        ('{"id": 1, "r": [{"a": 1}]}', "line 1: each entry of a list"),
        ('{"id": "\\ud800", "q1": 1}', "not valid Unicode"),
        ('// export\n{"id": 1, "q1": 0}', "line 1: this is not a whole JSON object"),
        ("{}\n{}", "only empty JSON objects"),
    ],
)
def test_what_is_not_json_lines_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_code_page_is_not_guessed_silently(read, warned):
    assert read('{"id": "João", "q1": 1}\n'.encode("cp1252")) == "subject,q1\nJoão,1\n"
    assert "Windows-1252" in warned()
