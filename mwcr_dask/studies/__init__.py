"""Simulation studies, on the same kernels and execution as a fit."""
