"""The first law of a case: a PID loop for each controlled output, tuned by trial."""

import numpy as np

from ._dynamics import Loop, log_uniform, sampled

_CANDIDATES, _STEPS = 300, 240


class PID:
    """`u = P e + I Σe + D ė`, with a filtered derivative and a clamped integral.

    Args:
        gains: P, I and D, each (du, dx).
    """

    def __init__(
        self, gains: np.ndarray, smoothing: float, limits: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        self.gains, self.smoothing = gains, smoothing
        self.limits = (-np.inf, np.inf) if limits is None else limits
        self.integral: np.ndarray | float = 0.0
        self.filtered: np.ndarray | None = None

    def __call__(self, error: np.ndarray) -> np.ndarray:
        error, (P, integral, D) = np.asarray(error, float).copy(), self.gains
        before = error if self.filtered is None else self.filtered
        self.filtered = before + self.smoothing * (error - before)
        self.integral = np.clip(self.integral + error @ integral.T, *self.limits)
        u = error @ P.T + self.integral + (self.filtered - before) @ D.T
        return np.clip(u, *self.limits)


def tune(
    rng: np.random.Generator,
    loop: Loop,
    *,
    delay: int,
    lag: float,
    smoothing: float,
    effort: float,
    terms: tuple[bool, bool, bool],
    timidity: float,
) -> np.ndarray | None:
    """Gains on the error, its sum, its change and the measured speed; None if none is stable.

    Random gains are tried on a step, and must also hold a plant of 0.7 and 1.5 times the gain.

    Args:
        lag: the share of the way that the actuator moves in a step.
        effort: the weight of the input, against that of the error.
        terms: whether the last three gains may be used.
        timidity: 0 takes the best gains, and 1 the slowest that still settle.
    """
    A, B = sampled(loop.A / loop.time, loop.b[:, None] / loop.time)
    size, reset, rate = (log_uniform(rng, low, high, _CANDIDATES) for low, high in _RANGES)
    gains = size * np.stack([size**0, reset / loop.time, rate * loop.time, rate])
    gains[1:] *= np.array(terms)[:, None]
    strength = np.array([[1], [0.7], [1.5]])
    z = np.zeros((3, _CANDIDATES, len(A)))
    total, filtered, force, cost = np.zeros((4, 3, _CANDIDATES))
    steps, queue, path = int(max(_STEPS, 12 * loop.time)), [0 * force] * delay, []
    for _ in range(steps):
        error = (z @ loop.c - 1).clip(-1e6, 1e6)
        change = smoothing * (error + 1 - filtered)
        total, filtered = total + error, filtered + change
        queue.append(-(gains[0] * error + gains[1] * total + gains[2] * change))
        queue[-1] -= gains[3] * z[..., -1]
        force = force + lag * (queue.pop(0) - force)
        cost = cost + error**2 + effort * force**2
        z = (z @ A.T + (strength * force)[..., None] * B[:, 0]).clip(-1e6, 1e6)
        path.append(error)
    swings = np.ptp(np.reshape(path[steps % 4 :], (4, -1, 3, _CANDIDATES)), axis=1)
    settles = (swings[3] < 0.25 * swings[0]) & (swings[3] <= swings[2] + 1e-9)
    settles &= np.abs(path).max(0) < 2.5
    good = np.flatnonzero(settles.all(0))
    if not len(good):
        return None
    best = good[cost[0, good].argmin()]
    gentler = good[size[good] <= size[best]]
    return gains[:, gentler[cost[0, gentler].argsort()[round(timidity * (len(gentler) - 1))]]]


_RANGES = (0.05, 12), (0.03, 1.5), (0.05, 4)  # the gain, and the other terms relative to it
