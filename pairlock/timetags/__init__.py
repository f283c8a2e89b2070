"""Tagger formats: bytes in, ordered blocks of events out."""
