"""The tiny model under learnt item priors, drawn from their definition in docs/model.md."""

import dataclasses

import numpy as np

from hmirt_dask._model.items.families import OF_ITEMS
from hmirt_dask._model.items.priors import hyperparameter_names, item_pools
from tests.sampler import joint_model

LEADING = {"graded:t0", "dichotomous:t1", "graded:t2", "graded:t2+t4:t4", "guessing:t6"}
"""The slopes whose centre is positive: the largest family of each lot of traits that can turn."""

_TRIES = 40


def _until(valid, draw):
    """Draws, (any, replicate), under the condition that each replicate's are `valid`."""
    found = np.array(draw())
    while not (good := valid(*found)).all():
        found[:, ~good] = np.array(draw())[:, ~good]
    return found


class LearntModel:
    """Stands for the module `joint_model`, with the priors of the kinds in `learnt` learnt."""

    def __init__(self, learnt=OF_ITEMS, design=joint_model.DESIGN, leading=LEADING):
        priors = dataclasses.replace(design.priors, learnt=learnt)
        self.DESIGN = dataclasses.replace(design, priors=priors)
        self.leading = leading
        self.names = hyperparameter_names(self.DESIGN)

    def draw_parameters(self, rng, replicates):
        """With rising items, the draws of the whole prior in which their slopes are above 0."""
        if not self.DESIGN.rising_items:
            return self._unrestricted(rng, replicates)
        p = self._unrestricted(rng, _TRIES * replicates)
        rising = self.DESIGN.loads & np.isin(self.DESIGN.items, self.DESIGN.rising_items)[:, None]
        kept = np.flatnonzero((p.a[:, rising] > 0).all(axis=1))
        assert len(kept) >= replicates
        return p[kept[:replicates]]

    def _unrestricted(self, rng, replicates):
        design = self.DESIGN
        n = replicates
        pooled = {}
        learnt = design.priors.learnt
        p = design.blank(n)

        def shared(draw, valid, *names):
            if names[0] not in pooled:
                pooled.update(zip(names, _until(valid, draw), strict=True))
            return [pooled[name] for name in names]

        def slopes(name):
            def draw():
                leads = name in self.leading
                centre = rng.lognormal(np.log(0.9), 0.7, n) if leads else rng.normal(0.7, 1.2, n)
                return centre, rng.lognormal(np.log(0.3), 0.7, n)

            names = f"slope_centre:{name}", f"slope_scale:{name}"
            centre, scale = shared(draw, lambda centre, scale: scale > 0.2 * abs(centre), *names)
            return centre + scale * rng.standard_t(4, n)

        def cuts(family, by_trait, a, count):
            centre, scale = shared(
                lambda: (rng.normal(0, 2, n), rng.lognormal(np.log(1.2), 0.7, n)),
                lambda centre, scale: scale > 0.3,
                *(f"{role}:{family}" for role in ("cut_centre", "cut_scale")),
            )
            for name, slope in zip(by_trait, a, strict=True):
                pull = pooled.setdefault(f"difficulty:{name}", rng.normal(0, 1.5, n))
                centre = centre + pull * slope
            return centre + scale * rng.standard_t(8, (count, n))

        def guess(family):
            mode, weight = shared(
                lambda: (rng.normal(0.15, 0.08, n), rng.lognormal(np.log(40), 0.7, n)),
                lambda mode, weight: (mode > 0) & (mode < 1) & (weight < 80),
                *(f"{role}:{family}" for role in ("c_mode", "c_weight")),
            )
            return rng.beta(1 + weight * mode, 1 + weight * (1 - mode))

        equal = np.isin(design.items, design.equal_slopes)
        taken = np.argwhere(design.loads & (equal & design.fixed_item)[:, None])
        common = {t: np.full(n, design.fixed.a[i, t]) for i, t in taken}
        for i in np.flatnonzero(~design.fixed_item):
            traits = np.flatnonzero(design.loads[i])
            count = design.categories[i] - 1
            named = [design.traits[t] for t in traits]
            kind = "graded" if count > 1 else "guessing" if design.guessing[i] else "dichotomous"
            partial = design.items[i] in design.partial_credit
            kind = "equal_" * int(equal[i]) + ("partial" if partial else kind)
            family = f"{kind}:{'+'.join(named)}"
            cut = "threshold" if count > 1 else "b"
            by_trait = [f"{family}:{name}" for name in named] if len(named) > 1 else [family]
            if equal[i]:
                a = [common.setdefault(t, rng.normal(*design.priors.a, n)) for t in traits]
            else:
                a = [
                    slopes(k) if "a" in learnt else rng.normal(*design.priors.a, n)
                    for k in by_trait
                ]
            written = rng.normal(*getattr(design.priors, cut), (count, n))
            drawn = cuts(family, by_trait, a, count) if cut in learnt else written
            p.a[:, i, traits] = np.transpose(a)
            p.cuts[:, i, :count] = drawn.T if partial else np.sort(drawn.T)
            if design.guessing[i]:
                p.c[:, i] = guess(family) if "c" in learnt else rng.beta(*design.priors.c, n)
        p.lam[:, design.free_lam] = rng.uniform(-1, 1, (n, design.free_lam.sum()))
        assert set(pooled) == set(self.names)
        p.pooled = np.reshape([pooled[name] for name in self.names], (-1, n)).T.copy()
        return p

    def of_priors(self, p):
        """Bounded functions of the priors' parameters, alone and with the items'."""
        design = self.DESIGN
        free = ~self.DESIGN.fixed_item
        x = np.tanh(p.pooled / 2)
        first_cuts = p.cuts[:, free, 0]
        items = np.tanh(np.hstack([p.a[:, design.loads & free[:, None]], first_cuts]) / 2)
        found = {"pooled": x, "pooled²": x**2, "log |pooled|": np.log(np.abs(p.pooled) + 0.01)}
        if residuals := self._cut_residuals(p):
            found["cut's residual²"] = np.tanh(np.transpose(residuals) / 2) ** 2
        found |= {f"sum of {name}": v.sum(axis=1, keepdims=True) for name, v in found.items()}
        return found | {"pooled × items": x * items.mean(axis=1, keepdims=True)}

    def _cut_residuals(self, p):
        """How far each first cut lies from its learnt prior's centre, for items on one trait."""
        design = self.DESIGN
        pooled = dict(zip(self.names, p.pooled.T, strict=True))
        found = []
        for kind, traits, items, tied in item_pools(design):
            family = "equal_" * tied + f"{kind}:{design.traits[traits[0]]}"
            if len(traits) == 1 and f"difficulty:{family}" in pooled:
                pull = pooled[f"difficulty:{family}"] * p.a[:, items[0], traits[0]]
                gap = p.cuts[:, items[0], 0] - pooled[f"cut_centre:{family}"] - pull
                found.append(gap / pooled[f"cut_scale:{family}"])
        return found

    def statistics(self, unknowns, y):
        """The items' tails are too heavy for squares, so they go through asinh."""
        found = {
            k: np.arcsinh(x) for k, x in joint_model.statistics(unknowns, y, self.DESIGN).items()
        }
        return found | (self.of_priors(unknowns.parameters) if self.names else {})
