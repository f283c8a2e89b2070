"""Light, detectors and clocks with known truth, as a stream."""

from pairlock.simulation.experiment import (
    Beacon,
    Blockage,
    Clock,
    Experiment,
    Fading,
    Hum,
    Light,
    OpticalPath,
    PhaseScan,
    PulsePerSecond,
    Pulses,
    Ringing,
    SatellitePass,
    Site,
    Step,
    TemperatureSwing,
    TwoSources,
)
from pairlock.simulation.recording import Recording, simulate
from pairlock.simulation.stream import Simulation, TruePeak

__all__ = [
    "Beacon",
    "Blockage",
    "Clock",
    "Experiment",
    "Fading",
    "Hum",
    "Light",
    "OpticalPath",
    "PhaseScan",
    "PulsePerSecond",
    "Pulses",
    "Recording",
    "Ringing",
    "SatellitePass",
    "Simulation",
    "Site",
    "Step",
    "TemperatureSwing",
    "TruePeak",
    "TwoSources",
    "simulate",
]
