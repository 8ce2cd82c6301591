"""What stands between the input that is asked for and the force on the plant."""

from dataclasses import dataclass

import numpy as np

from ._dynamics import log_uniform

FAULTS = ("rate limit", "stiction", "dead band", "backlash", "on/off", "dead for a while")


@dataclass(frozen=True)
class Actuator:
    """Sizes are in the input's own scale, and zero leaves an effect out.

    Attributes:
        limit: on |u|, and the level of an on/off input.
        reports: whether the controller is told of the rate limit's and the switch's doing.
        dead: the steps from and until which it does nothing.
        lag: the share of the way that it moves in a step.
    """

    limit: float = np.inf
    rate: float = 0.0
    switched: bool = False
    reports: bool = True
    stiction: float = 0.0
    dead_band: float = 0.0
    backlash: float = 0.0
    dead: tuple[int, int] = (0, 0)
    delay: int = 0
    lag: float = 1.0


def draw_faults(rng: np.random.Generator, names: list[str], time: float, steps: int) -> dict:
    """The fields of an `Actuator` that give it these `FAULTS`."""
    first = int(rng.integers(2) * rng.uniform(0.1, 0.6) * steps)
    fields = {
        "rate limit": {"rate": log_uniform(rng, 0.5, 4)[0] / time},
        "stiction": {"stiction": log_uniform(rng, 0.03, 0.4)[0]},
        "dead band": {"dead_band": log_uniform(rng, 0.03, 0.4)[0]},
        "backlash": {"backlash": log_uniform(rng, 0.02, 0.3)[0]},
        "on/off": {"switched": True},
        "dead for a while": {"dead": (first, first + int(rng.uniform(0.05, 0.25) * steps))},
    }
    return {key: value for name in names for key, value in fields[name].items()}


class Drive:
    """An actuator in motion, for inputs of `shape` (H, du)."""

    def __init__(self, actuator: Actuator, shape: tuple[int, int]) -> None:
        self.actuator = actuator
        self.applied, self.position, self.force = np.zeros((3, *shape))
        self.queue = [self.force] * actuator.delay

    def step(self, asked: np.ndarray, time: int) -> tuple[np.ndarray, np.ndarray]:
        """The input that the controller is told of and pays for, and the force."""
        own = self.actuator
        u = asked = asked.clip(-own.limit, own.limit)
        if own.rate:
            u = self.applied + (u - self.applied).clip(-own.rate, own.rate)
        self.applied = u
        if own.switched:
            u = own.limit * np.sign(u)
        told = u if own.reports else asked
        if own.stiction:  # it stays until the demand differs by the band, and then jumps there
            u = np.where(abs(u - self.position) > own.stiction, u, self.position)
        if own.backlash:
            u = self.position.clip(u - own.backlash, u + own.backlash)
        self.position = u
        u = u - u.clip(-own.dead_band, own.dead_band)
        self.queue.append(u * (not own.dead[0] <= time < own.dead[1]))
        self.force = self.force + own.lag * (self.queue.pop(0) - self.force)
        return told, self.force
