"""Synchronize two time taggers from correlated photon pairs alone."""
