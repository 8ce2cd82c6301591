"""Random linear dynamics, one control loop at a time. Time is in steps, and signals are near 1."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

KINDS = (
    "lag",
    "integrating",
    "double integrator",
    "unstable",
    "pendulum",
    "lightly damped",
    "stiff",
    "inverse response",
)


class Loop(NamedTuple):
    """`ż = (A z + b u) / time`, with the controlled output `c z`.

    Attributes:
        speed: whether the second state is the first one's rate, as on a mechanical axis.
    """

    kind: str
    A: np.ndarray
    b: np.ndarray
    c: np.ndarray
    time: float
    speed: bool = False


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int = 1) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_loop(rng: np.random.Generator, time: float) -> Loop:
    """One whose main time constant is about `time` steps."""
    kind, ratio = KINDS[rng.integers(len(KINDS))], rng.uniform(2, 6)
    time *= log_uniform(rng, 0.6, 1.6)[0]
    if kind in ("unstable", "pendulum"):  # no loop holds a plant that doubles between samples
        time = max(time, 8.0)
    forms: dict[str, tuple[list[list[float]], list[float], list[float]]] = {
        "lag": ([[-1]], [1], [1]),
        "integrating": ([[0, 1], [0, -ratio]], [0, ratio], [1, 0]),
        "double integrator": ([[0, 1], [0, 0]], [0, 1], [1, 0]),
        "unstable": ([[0.5]], [1], [1]),
        "pendulum": ([[0, 1], [0.5, -0.05]], [0, 1], [1, 0]),
        "lightly damped": ([[0, 1], [-1, -0.3 / ratio]], [0, 1], [1, 0]),
        "stiff": ([[-0.5, 0], [0, -20 * ratio]], [0.4, 4 * ratio], [1, 1]),
        "inverse response": ([[-1, 0], [0, -ratio]], [2, -ratio], [1, 1]),
    }
    A, b, c = (np.array(part, float) for part in forms[kind])
    return Loop(kind, A, b, c, time, speed=len(A) == 2 and A[0, 1] == 1)


def sampled(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step of `ż = A z + B u` under a held input, for matrices with any leading axes."""
    n, m = B.shape[-2:]
    both = np.zeros((*B.shape[:-2], n + m, n + m))
    both[..., :n, :n], both[..., :n, n:] = A, B
    step = expm(both)[..., :n, :]
    return step[..., :n], step[..., n:]
