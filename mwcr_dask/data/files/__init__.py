"""Data files, as people save them."""

from mwcr_dask.data.files.datafile import DataFile

__all__ = ["DataFile"]
