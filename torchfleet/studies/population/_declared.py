"""What a user may declare of a machine, beyond its costs and its input limits."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ._dynamics import log_uniform


@dataclass(frozen=True)
class Declared:
    """Sizes are in the case's own scale.

    Attributes:
        rate: whether the actuator's rate limit is told.
        angle: whether the first output wraps.
        weather: (T + preview, H, 1) a measured disturbance, and `felt` (du,) the force of one unit.
        seen: (T + 1, H) which readings arrive.
    """

    move_cost: float = 0.0
    rate: bool = False
    angle: bool = False
    weather: np.ndarray | None = None
    felt: np.ndarray | None = None
    seen: np.ndarray | None = None

    @property
    def traits(self) -> tuple[str, ...]:
        has = {"move cost": self.move_cost, "rate limit told": self.rate, "angle": self.angle}
        has |= {"forecast": self.weather is not None, "lost readings": self.seen is not None}
        return tuple(name for name in has if has[name])


def draw_declared(
    rng: np.random.Generator, shape: tuple[int, int, int], time: float, rate: float
) -> Declared:
    """For (T + preview, H, du), a time constant, and the actuator's `rate` limit, or zero."""
    moves, told, angle, measured, lossy = rng.random(5) < (0.2, 0.5, 0.15, 0.15, 0.15)
    pole = np.exp(-0.5 / time)
    weather = lfilter([1], [1, -2 * pole, pole**2], rng.normal(size=(*shape[:2], 1)), axis=0)
    felt = rng.uniform(-0.7, 0.7, shape[2])
    seen = rng.random(shape[:2]) > rng.uniform(0.01, 0.1)
    seen[0] = True
    return Declared(
        moves * log_uniform(rng, 1e-3, 0.1)[0] * time,
        bool(told and rate),
        bool(angle),
        weather / abs(weather).max() if measured else None,
        felt if measured else None,
        seen if lossy else None,
    )
