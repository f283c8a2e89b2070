"""Acquisition: from two streams of clicks to a confirmed lock, or a reasoned refusal."""
