"""Learns the detectors' delays from the pairs. docs/delays.md explains the method."""

from pairlock.sync.delays.learner import SAMPLE_PAIRS, DelayLearner
from pairlock.sync.delays.side import Detectors

__all__ = ["SAMPLE_PAIRS", "DelayLearner", "Detectors"]
