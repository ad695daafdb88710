"""What a fit keeps in its work folder, as its root attribute `work` records it."""

import posixpath
from dataclasses import asdict, dataclass, field
from typing import Any

from hmirt_dask._store.fit import kept_cohort
from hmirt_dask._store.fit_writer import FitWriter


@dataclass
class Ledger:
    """
    id            Tells this fit from any other that was at the same place.
    checkpoint    The folder of the last checkpoint.
    shards        Whether that has the subjects' state. It has none where warm-up's subsample grows.
    theta_parts   [folder, first draw] for each stretch of sampling whose θ draws are still in
                  parts. A stretch overrules the ones before it from its first draw on.
    theta_stored  How many θ draws the `subjects` group has already.
    undecided     The options that the user gave, while the marginal sampler, which the fit chose by
                  itself, may still give way to `fast`.
    """

    id: str
    checkpoint: str | None = None
    shards: bool = False
    theta_parts: list[list[Any]] = field(default_factory=list)
    theta_stored: int = 0
    undecided: dict[str, Any] | None = None

    def theta_folder(self, draw: int) -> str:
        name = next(name for name, first in reversed(self.theta_parts) if first <= draw)
        return f"{name}/{draw}"

    def scoring(self, draws: int) -> str:
        return f"scoring-{self.id}-{draws}"


def commit(writer: FitWriter, ledger: Ledger, *groups: str, **changes: Any) -> None:
    writer.commit({"work": asdict(ledger), "finished": False} | changes, groups)
    writer.claim.sweep(named_by(writer.attrs))


def named_by(attrs: dict[str, Any]) -> set[str]:
    """What a fit with the committed `attrs` needs in its work folder."""
    ledger = Ledger(**attrs["work"])
    keep = {name for name, _ in ledger.theta_parts}
    keep |= {
        ledger.checkpoint or "",
        posixpath.basename(kept_cohort("", attrs)),
    }
    if not attrs["finished"]:
        keep.add(ledger.scoring(attrs["draws"]))
    return keep
