"""What is wrong with single detectors, and taking it off without showing which one clicked."""
