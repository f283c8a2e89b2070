"""The stretches whose fit later data can still change, and that fit."""

import attrs
import numpy as np

from pairlock.common.arrays import Floats, Ints
from pairlock.sync.model import ClockModel
from pairlock.sync.tracking.noise_bank import NoiseBank
from pairlock.sync.tracking.smoother import Smoother
from pairlock.sync.tracking.stretch import Stretch

_MAX_ROUNDS = 14
_SAMPLED_CELLS = 12


class FitWindow:
    def __init__(self, bank: NoiseBank) -> None:
        self.stretches: list[Stretch] = []
        self.start_ps = bank.t_ps
        self._banks = [bank]
        """The filters as they stood before the first stretch, and after each."""
        self._lay_path()

    @property
    def bank(self) -> NoiseBank:
        return self._banks[-1]

    @property
    def stop_ps(self) -> int:
        return self.stretches[-1].step.stop_ps if self.stretches else self.start_ps

    def model(self) -> ClockModel:
        """The causal estimate, at the window's far end."""
        return self.path.belief(self.stop_ps).model()

    def a_to_b(self, times_a_ps: Ints) -> Ints:
        """By the fit as it stands."""
        base_ps = self.path.prior.base_ps
        offsets_ps: Ints = np.rint(self.path.offsets_ps(times_a_ps, base_ps)).astype(np.int64)
        return times_a_ps + base_ps + offsets_ps

    def extend(self, stretch: Stretch, core_ps: float) -> None:
        """Fit one more stretch, and let it speak on how restless the clocks are."""
        self.stretches.append(stretch)
        self._lay_path()
        self._converge(stretch, core_ps)
        bank, review = self.bank.updated(stretch.cells)
        has_changed = bank.chosen != self.bank.chosen or review.weight_shares.min() < 0.8
        self._banks.append(bank)
        stretch.cells = attrs.evolve(stretch.cells, weights=stretch.cells.weights * review.weight_shares)
        stretch.fitting_nats = review.fitting_nats
        if has_changed:
            self._lay_path()

    def retract(self) -> Stretch:
        """Forget the newest stretch."""
        del self._banks[-1]
        stretch = self.stretches.pop()
        self._lay_path()
        return stretch

    def release(self, count: int) -> list[tuple[Stretch, float]]:
        """Take out the oldest stretches, each with the variance of `path` along it."""
        first, released = 1, []
        for stretch in self.stretches[:count]:
            some = slice(0, stretch.step.cells, -(-stretch.step.cells // _SAMPLED_CELLS))
            variances = self.path.variances(slice(first, first + some.stop, some.step))
            released.append(
                (stretch, float(np.average(variances, weights=stretch.cells.weights[some] + 1e-30)))
            )
            first += stretch.step.cells
            self.start_ps = stretch.step.stop_ps
        del self.stretches[:count], self._banks[:count]
        return released

    def _converge(self, stretch: Stretch, core_ps: float) -> None:
        """Against a peak blurred by the prediction's error first, then against ever sharper ones."""
        own, blur_ps2 = slice(-1 - stretch.step.cells, -1), stretch.step.sigma_ps**2
        for _ in range(_MAX_ROUNDS):
            rough = stretch.measure(self.path, blur_ps2)
            moved_ps = self._solve()[own]
            if rough:
                blur_ps2 = min(blur_ps2 / 4, stretch.step.cells / (stretch.cells.weights.sum() + 1e-200))
            elif np.abs(moved_ps).max() < core_ps / 3:
                return

    def _lay_path(self) -> None:
        nodes_ps = np.concatenate(
            [[self.start_ps], *(each.cells.times_ps for each in self.stretches), [self.stop_ps]]
        )
        self.path = Smoother(self._banks[0].belief(self.bank.chosen), nodes_ps)
        self._solve()

    def _solve(self) -> Floats:
        base_ps = self.path.prior.base_ps
        offsets_ps = [each.cells.offsets_ps + (each.cells.base_ps - base_ps) for each in self.stretches]
        weights = [each.cells.weights for each in self.stretches]
        return self.path.solve(
            np.concatenate([[0], *offsets_ps, [0]]), np.concatenate([[0.0], *weights, [0]])
        )
