"""Chunks as Dask tasks, their tree of merges, checkpoints and cluster launchers."""
