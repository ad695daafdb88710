"""Response tables of any usual form, into a cohort."""

from hmirt_dask._sources.table.importer import import_table

__all__ = ["import_table"]
