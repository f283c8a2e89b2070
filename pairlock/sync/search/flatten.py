"""Turn clicks into a band-limited signal with a flat spectrum, ready to correlate."""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from pairlock.sync.search.clicks import ClickStream
from pairlock.sync.search.threads import SearchThreads

_CHUNK_BINS = 2**14
_CHUNKS_AT_ONCE = 8
_BAND = 32  # Fourier components that are judged together.
# Both are some five sigma above a flat spectrum, so that plain Poisson light passes untouched.
_BAND_EXCESS = 2.0
_LINE_EXCESS = 12.0


@attrs.frozen(eq=False)
class Signal:
    """Samples with zero mean. A byte each is enough: rounding adds under 1 % to the noise power."""

    samples: NDArray[np.int8]
    rms: float
    """Where there is data. Samples outside it are zero."""


def flat_signal(
    clicks: ClickStream, origin_ps: int, bin_ps: float, bins: int, sub_bins: int, threads: SearchThreads
) -> Signal:
    """Sample the clicks every `bin_ps` from `origin_ps`.

    Plain binning splits a quarter of the pairs across a bin edge. Counting in `sub_bins` finer bins
    and cutting the spectrum down keeps them. The same transform takes out whatever is not white:
    the slow swell of fading, and the lines of a beacon or a slow pump.
    """
    chunk_bins = min(_CHUNK_BINS, max(2 * _BAND, 1 << (bins - 1).bit_length()))
    batch_bins = chunk_bins * min(_CHUNKS_AT_ONCE, -(-bins // chunk_bins))
    samples = np.zeros(-(-bins // batch_bins) * batch_bins, np.int8)
    sub_bin_ps = bin_ps / sub_bins
    # Dense light gets an RMS of 16; in sparse light one click stands 40 high.
    gain = min(16 / math.sqrt(max(clicks.per_s * bin_ps * 1e-12, 1e-12)), 40.0)

    def fill(first_bin: int) -> tuple[float, float]:
        start_ps = origin_ps + math.ceil(first_bin * bin_ps)
        size = batch_bins * sub_bins
        counts, total = np.zeros(size + 1, np.float32), 0
        for times_ps in clicks.blocks(start_ps, start_ps + math.floor(batch_bins * bin_ps) - 1):
            np.add.at(counts, ((times_ps - start_ps) * (1 / sub_bin_ps)).astype(np.int64), np.float32(1))
            total += times_ps.size
        if not total:
            return 0.0, 0.0
        counts = counts[:size]
        # The edge of the data must not look like a step in the rate.
        begin = max(0, int((clicks.first_ps - start_ps) / sub_bin_ps))
        end = min(size, int((clicks.last_ps - start_ps) / sub_bin_ps) + 1)
        counts[begin:end] -= np.float32(total / max(end - begin, 1))
        spectra = np.fft.rfft(counts.reshape(-1, chunk_bins * sub_bins), norm="forward")[:, : chunk_bins // 2]
        spectra *= whitening(spectra) * np.float32(gain * chunk_bins * sub_bins)
        signal = np.fft.irfft(spectra, chunk_bins).ravel()
        samples[first_bin : first_bin + batch_bins] = np.rint(signal.clip(-127, 127, out=signal), out=signal)
        return float(np.dot(signal, signal)), (end - begin) / sub_bins

    energy, covered_bins = np.sum(threads.map(fill, range(0, bins, batch_bins)), axis=0)
    return Signal(samples[:bins], math.sqrt(energy / max(covered_bins, 1)))


def whitening(spectra: NDArray[np.complexfloating]) -> NDArray[np.float32]:
    """Weights for each row of spectra, which take out its lines and lower its raised bands."""
    power = spectra.real**2 + spectra.imag**2
    bands = power.reshape(len(power), -1, _BAND).mean(axis=2)
    floor = np.median(bands, axis=1, keepdims=True)
    weights = np.divide(floor, bands, out=np.ones_like(bands), where=bands > _BAND_EXCESS * floor)
    flat: NDArray[np.float32] = np.repeat(weights, _BAND, axis=1) * (power <= _LINE_EXCESS * floor)
    flat[:, 0] = 0
    return flat
