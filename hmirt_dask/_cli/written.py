"""What a command says of its outputs. It goes to standard error, apart from any table."""

from hmirt_dask._errors import counted, log


def wrote(what: str, path: str | None, *more: str) -> None:
    """With `more` sentences on it. Nothing if there is no `path`, as for an optional output."""
    if path:
        log.info("%s", " ".join([f"Wrote {what} to {path}.", *more]))


def wrote_cohort(subjects: int, items: int, path: str) -> None:
    wrote(f"{counted(subjects, 'subject')} and {counted(items, 'item')}", path)
