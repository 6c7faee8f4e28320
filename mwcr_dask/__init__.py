"""Regression on clustered data by within-cluster resampling."""

__version__ = "0.1.0"
