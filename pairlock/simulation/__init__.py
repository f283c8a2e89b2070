"""Light, detectors and clocks with known truth, as a stream."""

from pairlock.simulation.experiment import (
    Beacon,
    Blockage,
    Clock,
    Experiment,
    Fading,
    Light,
    Pulses,
    SatellitePass,
    Site,
    Step,
    TemperatureSwing,
)
from pairlock.simulation.recording import Recording, simulate
from pairlock.simulation.stream import Simulation

__all__ = [
    "Beacon",
    "Blockage",
    "Clock",
    "Experiment",
    "Fading",
    "Light",
    "Pulses",
    "Recording",
    "SatellitePass",
    "Simulation",
    "Site",
    "Step",
    "TemperatureSwing",
    "simulate",
]
