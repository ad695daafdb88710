"""Draw the README's picture from a converged fit to Enem 2017.

hmirt enem MICRODATA --out enem.zarr
hmirt fit enem.zarr --seed 1 --out fit.zarr
python docs/img/overview.py fit.zarr
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import hmirt_dask as hm
from hmirt_dask import plots

fit = hm.open_fit(sys.argv[1])
judged = hm.summary(fit).attrs
print(judged["verdict"])
if not judged["converged"]:
    sys.exit("No picture was drawn.")

figure = Figure((11, 3.2), layout="constrained")
tree, curve, agreement = figure.subplots(1, 3, width_ratios=[1.45, 1, 1])
plots.tree(fit, ax=tree).set_title("Each area's correlation with the general trait")
plots.item_curve(hm.item_fit(fit), "44604", ax=curve).set_title("An item of Human Sciences")
plots.agreement(fit, "LC", ax=agreement)
agreement.set_title(agreement.get_title().replace("LC", "Languages and Codes"))
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
