"""Light, detectors and clocks with known truth, as a stream."""
