"""Immutable results, with their tables and plots."""
