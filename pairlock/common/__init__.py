"""Errors, units and the reading of TOML documents: what every other folder needs."""
