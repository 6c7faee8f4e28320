"""The `mwcr` command."""
