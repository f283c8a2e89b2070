"""Tagger formats: bytes in, ordered blocks of events out.

Imports run one way: `block` and `model/`, `formats/`, `ordering/`, the corrections, `sources/`, and then
the public `recording`, `options` and `live/`.
"""
