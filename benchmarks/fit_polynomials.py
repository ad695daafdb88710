"""Fit the coefficients in `hmirt_dask/_simd/special.py`, and print them with their errors.

Each is a near-minimax fit by Lawson's iteratively reweighted least squares on Chebyshev points.
"""

import numpy as np
from scipy import special


def points(low, high, n=4000):
    return (low + high) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(n) + 0.5) / n)


def fit(name, x, y, scale, above, below=0):
    """Minimise max |P(x) / Q(x) - y| / scale, where Q(0) = 1."""
    top = np.vander(x, above + 1, increasing=True)
    bottom = np.vander(x, below + 1, increasing=True)[:, 1:]
    basis = np.hstack([top, -y[:, None] * bottom])
    weight, q = np.ones_like(x), np.ones_like(x)
    for step in range(300):
        rows = np.sqrt(weight) / (scale * q)
        norms = np.linalg.norm(basis * rows[:, None], axis=0)
        found = np.linalg.lstsq(basis * rows[:, None] / norms, y * rows, rcond=None)[0] / norms
        q = 1 + bottom @ found[above + 1 :]
        error = np.abs(top @ found[: above + 1] / q - y) / scale
        if step > 10:
            weight = weight * error / np.mean(weight * error)
    print(f"# error {error.max():.1e}")
    print(f"{name} =", tuple(float(f"{c:.9g}") for c in found[: above + 1]))
    if below:
        print(f"{name}_BELOW =", (1.0, *(float(f"{c:.9g}") for c in found[above + 1 :])))


def main():
    r = points(-0.5, 0.5)
    fit("_EXP2", r, (2**r - 1) / r, 2**r / np.abs(r), 4)
    f = points(np.sqrt(0.5) - 1, np.sqrt(2) - 1)
    fit("_LOG", f, np.log1p(f) / f, np.log1p(f) / f, 8)
    x = points(0, 1) ** 2 * 300
    ratio = special.erfcx(x / np.sqrt(2)) / 2
    fit("_TAIL", x, ratio, ratio, 4, 5)
    s = np.exp(points(np.log(np.sqrt(2 * np.log(2))), np.log(300)))
    z = -special.ndtri_exp(-s * s / 2)
    fit("_QUANTILE", s, s - z, np.maximum(z, 1), 4, 4)


if __name__ == "__main__":
    main()
