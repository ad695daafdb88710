"""Draw the README's picture from a fit to Enem: python docs/img/overview.py FIT.zarr"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import hmirt_dask as hm
from hmirt_dask import plots

fit = hm.open_fit(sys.argv[1])
figure = Figure((11, 3), layout="constrained")
tree, curve, agreement = figure.subplots(1, 3, width_ratios=[1.25, 1, 1])
plots.tree(fit, ax=tree).set_title("Traits and λ")
plots.item_curve(hm.item_fit(fit), "44604", ax=curve).set_title("Item 44604")
plots.agreement(fit, "LC", ax=agreement)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
