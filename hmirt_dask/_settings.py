"""Limits that a user may set in the `hmirt` section of Dask's configuration."""


def setting(name: str, default: float) -> float:
    """A time in seconds."""
    import dask

    return float(dask.utils.parse_timedelta(dask.config.get(f"hmirt.{name}", default)))
