"""The default sampler on items that are hard to fit: U-shaped ones, and one with many categories.

python -m benchmarks.odd_items [shapes] [categories]
"""

import sys
import time

import numpy as np
import pandas as pd
from scipy.special import ndtr

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import machine, table

WIDE_PRIORS = {
    "a": {"mean": 0, "sd": 2},
    "b": {"mean": 0, "sd": 4},
    "c": {"alpha": 2, "beta": 8},
}


def u_shaped(random, theta, left, right):
    """Answers that are right 15% of the time in the middle, and this much oftener at each end."""
    chance = 0.15 + left * ndtr(-2 * (theta + 1.3)) + right * ndtr(2 * (theta - 1.3))
    return (random.random(len(theta)) < chance).astype(np.float32)


def with_u_shape(subjects, items, *, traits, left, right, seed):
    """(table, model) of an exam with guessing, whose first item, "u", is U-shaped."""
    exam = made_up.exam(subjects, items, seed=seed, traits=traits, guessing=0.2)
    exam.items[0] = "u"
    exam.responses[:, 0] = u_shaped(np.random.default_rng([seed, 1]), exam.theta[:, 0], left, right)
    return exam.table(), hm.Model(**exam.model())


def mirrored(subjects, items, *, traits, depth, seed):
    """(table, model) with a U-shaped item, "u", whose two modes have exactly the same mass.

    Each other item has a twin with the opposite b. Each subject has a twin with the same answer to
    "u", who gets an item right if the first got its twin wrong. So -θ fits as well as θ.
    """
    exam = made_up.exam(subjects // 2, items, seed=seed, traits=traits)
    twin = np.arange(items) ^ 1
    a, cuts = exam.a.copy(), exam.cuts.copy()
    a[1::2], cuts[1::2] = a[::2], -cuts[::2]
    answers = exam.answered_again([seed, 1], a=a, cuts=cuts).responses
    both = pd.DataFrame(np.vstack([answers, 1 - answers[:, twin]]), columns=exam.items)
    odd = u_shaped(np.random.default_rng([seed, 2]), exam.theta[:, 0], depth, depth)
    model = exam.model(guessing=["u"], priors=WIDE_PRIORS)
    model["items"][exam.traits[0]].append("u")
    return both.assign(u=np.tile(odd, 2)), hm.Model(**model)


def slopes_of_u(fit):
    """(chain, draw)."""
    slopes = fit["posterior"]["a"]
    items = [label.partition(":")[0] for label in slopes[slopes.dims[-1]].values]
    return slopes.values[..., items.index("u")]


def _timed_fit(data, model, **options):
    began = time.process_time()
    fit = hm.fit(data, model, seed=1, threads=1, progress=False, **options)
    return fit, time.process_time() - began


def shapes(sizes=((3000, 1), (3000, 3), (100_000, 1))):
    rows = []
    for subjects, traits in sizes:
        size = {"subjects": subjects, "items": 30 if traits == 1 else 60, "traits": traits}
        for name, (data, model) in {
            "deep, equal masses": mirrored(**size, depth=0.6, seed=1),
            "shallow, equal masses": mirrored(**size, depth=0.15, seed=2),
            "deep, more on the left": with_u_shape(**size, left=0.6, right=0.4, seed=3),
            "shallow, more on the right": with_u_shape(**size, left=0.15, right=0.3, seed=4),
        }.items():
            fit, _ = _timed_fit(data, model)
            rising, own = slopes_of_u(fit) > 0, hm.summary(fit).to_dataframe().query("item == 'u'")
            shares = " ".join(f"{share:.2f}" for share in rising.mean(axis=1))
            found = shares, np.diff(rising).sum(), f"{own.ess_bulk.min():.0f}"
            case = f"{subjects:,}", traits, name, fit.attrs["sampler"]
            rows.append((*case, *found, f"{own.r_hat.max():.3f}"))
            print(*rows[-1], file=sys.stderr, flush=True)
    header = ["subjects", "traits", "shape", "sampler", "rising, by chain", "crossings"]
    table([*header, "ESS", "R-hat"], rows)


def categories():
    rows = []
    for most in 2, 101:
        exam = made_up.exam(3000, 200, seed=1, categories=[most] + [2] * 199)
        fit, seconds = _timed_fit(exam.table(), hm.Model(**exam.model()))
        found = hm.summary(fit)
        least, worst = found.ess_bulk.min().item(), found.r_hat.max().item()
        rows.append((most, f"{seconds:.0f}", f"{least:.0f}", f"{worst:.3f}"))
    table(["categories of one item in 200", "CPU seconds", "least ESS", "greatest R-hat"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    for study in shapes, categories:
        if study.__name__ in sys.argv or len(sys.argv) == 1:
            study()
