"""A small exam whose names a page, a plot or a spreadsheet could mistake for code."""

from hmirt_dask import Model

REVERSED, MATHS, MARKUP = "<script>document.title='run'</script>", "$x^$", '"><img src=x>'
AWKWARD = [REVERSED, "=1+1", MATHS, "{{ 7 }}", "数学"]
ITEMS = dict.fromkeys(AWKWARD, 2) | {f"{t}{k}": 2 if k else 4 for t in "xyz" for k in range(11)}
MODEL = Model(
    {MATHS: [*AWKWARD, "x*"], MARKUP: ["y*", "x1"], "z": "z*"},
    traits={"g": [MATHS, MARKUP, "z"]},
    guessing="z1",
)
QUIET = {"threads": 1, "progress": False}
RUN = {"chains": 2, "warmup": 60, "draws": 40, "seed": 1} | QUIET
