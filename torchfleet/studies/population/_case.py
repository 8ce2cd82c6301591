"""One case: a fleet of machines, its first law, and what is asked of it. A seed fixes all of it."""

import inspect
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ..._base._random import generator
from ._actuator import FAULTS, Actuator, Drive, draw_faults
from ._declared import Declared, draw_declared
from ._dynamics import Loop, draw_loop, log_uniform, sampled
from ._pid import PID, tune

SITUATIONS = ("regulation", "set-point steps", "idle spell", "rough preview", "loads")
_SENSORS = ("sensor noise", "quantisation", "differenced", "hidden state")
_OTHERS = ("delay", "lag", "coloured noise", "limits", "far from the origin", "far start")
_PREVIEW = 20
_HELD = 8  # times the largest set point: K0's error stays within it, or the case is drawn again


class Problem(NamedTuple):
    """All that a controller is told. K0 is a gain (H, du, dx), or a function with a state.

    `declared` has any of the keywords `move_cost`, `rate_limits`, `disturbances` and `angles`.
    """

    K0: Any
    Q: np.ndarray
    R: np.ndarray
    input_limits: tuple[np.ndarray, np.ndarray] | None
    agents: int
    declared: dict[str, Any]


class Record(NamedTuple):
    """(H, T) the cost of each step and of its error alone; (H, T, dx) errors; (H, T, du) inputs."""

    cost: np.ndarray
    error: np.ndarray
    errors: np.ndarray
    inputs: np.ndarray


@dataclass(frozen=True)
class Case:
    """`z⁺ = A z + B (force + pushes)`, read as `y = y_unit (C z + noise + origin)`.

    Attributes:
        traits: what it has, in words.
        gains: (3, du, dx) P, I and D, of which a gain has only the first.
        speeds: for each output that is a differenced speed, that of the position and a factor.
        goal: (T + preview, dx) the reference, as C z; None if there is none.
    """

    seed: int
    traits: tuple[str, ...]
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    weights: tuple[np.ndarray, np.ndarray]
    actuator: Actuator
    gains: np.ndarray
    smoothing: float
    start: np.ndarray
    pushes: np.ndarray
    noise: np.ndarray
    resolution: float
    speeds: dict[int, tuple[int, float]]
    goal: np.ndarray | None
    preview: int
    origin: np.ndarray
    y_unit: np.ndarray
    u_unit: np.ndarray
    declared: Declared = Declared()

    def problem(self) -> Problem:
        """With a new K0 each time."""
        agents, limit = len(self.A), self.actuator.limit * self.u_unit
        limits = (-limit, limit) if np.isfinite(limit).all() else None
        gains = self.u_unit[:, None] * self.gains / self.y_unit
        K0: Any = np.tile(gains[0], (agents, 1, 1))
        if gains[1:].any():
            K0 = PID(gains, self.smoothing, limits)
        Q, R = (
            w / unit**2 for w, unit in zip(self.weights, (self.y_unit, self.u_unit), strict=True)
        )
        own = self.declared
        declared = {
            "move_cost": own.move_cost / self.u_unit**2 if own.move_cost else None,
            "rate_limits": self.actuator.rate * self.u_unit if own.rate else None,
            "disturbances": None if own.weather is None else 1,
            "angles": [0] if own.angle else None,
        }
        declared = {name: value for name, value in declared.items() if value is not None}
        return Problem(K0, np.diag(Q), np.diag(R), limits, agents, declared)

    def play(self, controller: Any = None) -> Record:
        """Run `controller`, or K0 alone. From a step that is not finite on, the costs are inf.

        A lost reading is the last one again. K0 alone then holds its input.
        """
        (steps, agents, du), dx, K0 = self.pushes.shape, len(self.C), self.problem().K0
        errors, inputs = np.full((agents, steps, dx), np.inf), np.zeros((agents, steps, du))
        z, drive, own = self.start, Drive(self.actuator, (agents, du)), self.declared
        seen = np.ones((steps + 1, agents), bool) if own.seen is None else own.seen
        takes = () if controller is None else inspect.signature(controller.act).parameters
        masks = own.seen is not None and "mask" in takes
        y = held = self._read(z, 0, None)
        for t in range(steps):
            goal = np.zeros((1, dx)) if self.goal is None else self.goal[t : t + self.preview]
            if not abs(y).max() < 1e30:
                break
            errors[:, t], x, told = y - goal[0], self._shown(held), {}
            if own.weather is not None and "disturbance" in takes:
                told["disturbance"] = own.weather[t : t + _PREVIEW].swapaxes(0, 1)
            told |= {"mask": seen[t]} if masks else {}
            if controller is None:
                gap = (held - goal[0]) * self.y_unit
                asked = K0(gap) if callable(K0) else gap @ K0[0].T
                asked = np.where(seen[t, :, None], asked, inputs[:, t - 1] * self.u_unit)
            elif self.goal is None:
                asked = controller.act(x, **told)
            else:
                ahead = np.tile(self._shown(goal), (agents, 1, 1))
                asked = controller.act(x, ahead if self.preview > 1 else ahead[:, 0], **told)
            inputs[:, t], force = drive.step(np.asarray(asked, float) / self.u_unit, t)
            z = (self.A @ z[..., None] + self.B @ (force + self.pushes[t])[..., None])[..., 0]
            y = self._read(z, t + 1, y)
            held = np.where(seen[t + 1, :, None], y, held)
            if controller is not None and np.isfinite(y).all():
                told = {"mask": seen[t] & seen[t + 1]} if masks else {}
                controller.observe(x, inputs[:, t] * self.u_unit, self._shown(held), **told)
        error = (errors**2 * self.weights[0].clip(min=1e-300)).sum(2)
        moves = own.move_cost * (np.diff(inputs, axis=1, prepend=0) ** 2).sum(2)
        return Record(error + inputs**2 @ self.weights[1] + moves, error, errors, inputs)

    def _shown(self, y: np.ndarray) -> np.ndarray:
        shown = (y + self.origin) * self.y_unit
        if self.declared.angle:
            shown[..., 0] = (shown[..., 0] + np.pi) % (2 * np.pi) - np.pi
        return shown

    def _read(self, z: np.ndarray, time: int, last: np.ndarray | None) -> np.ndarray:
        y = z @ self.C.T + self.noise[time]
        if self.resolution:
            y = (y / self.resolution).round() * self.resolution
        for output, (position, factor) in self.speeds.items():
            y[:, output] = 0 if last is None else factor * (y - last)[:, position]
        return y


def draw_case(seed: int, steps: int) -> Case:
    """The first of the seed's draws whose K0 holds every agent."""
    for attempt in itertools.count():
        case = _draw(seed, attempt, steps)
        if case is not None and abs(case.play().errors).max() < _HELD:
            break
    assert case is not None
    return case


def _draw(seed: int, attempt: int, steps: int) -> Case | None:
    rng = generator(seed, "population", attempt)
    agents, du = rng.choice([1, 1, 2, 3, 4, 6, 10, 25]), rng.choice([1, 1, 1, 2, 2, 3, 4])
    time, situation = log_uniform(rng, 2, 100)[0], SITUATIONS[rng.integers(len(SITUATIONS))]
    loops = [draw_loop(rng, time) for _ in range(du - (du > 1 and rng.random() < 0.15))]
    traits = [name for name in _SENSORS + _OTHERS if rng.random() < 0.3]
    faults = [name for name in FAULTS if rng.random() < 0.12]
    if "on/off" in faults and "limits" not in traits:
        traits.append("limits")
    actuator = Actuator(
        limit=log_uniform(rng, 1.5, 6)[0] if "limits" in traits else np.inf,
        reports=bool(rng.integers(2)),
        delay=int(rng.integers(1, 2 + min(4, time / 3))) * ("delay" in traits),
        lag=1 / (1 + rng.uniform(0.05, 0.3) * time) if "lag" in traits else 1.0,
        **draw_faults(rng, faults, time, steps),
    )
    C, weights, speeds = _outputs(rng, loops, "hidden state" in traits)

    function, timidity = rng.random() < 0.6, rng.uniform(-0.3, 0.8)
    effort, smoothing = log_uniform(rng, 1e-3, 0.3)[0], 1 / (1 + time / 10)
    gains = np.zeros((3, du, len(C)))
    for i, loop in enumerate(loops):
        speed = next((output for output, (of, _) in speeds.items() if of == i), None)
        terms = function and rng.random() < 0.8, function and speed is None, speed is not None
        found = tune(
            rng,
            loop,
            delay=actuator.delay,
            lag=actuator.lag,
            smoothing=smoothing,
            effort=effort,
            terms=terms,
            timidity=max(0, timidity),
        )
        if found is None:
            return None
        gains[:, i, i] = -found[:3]
        if speed is not None:
            gains[0, i, speed] = -found[3]

    # Each input mostly drives its own loop. One that is left over helps the first.
    coupling = np.eye(len(loops), du) + rng.uniform(0, 0.3) * rng.uniform(-1, 1, (len(loops), du))
    coupling[0, len(loops) :] = 0.7
    A = block_diag(*(loop.A / loop.time for loop in loops))
    B = block_diag(*(loop.b[:, None] / loop.time for loop in loops)) @ coupling
    pace, strength = np.split(1 + 0.2 * rng.uniform(-1, 1, (agents, 1, 1 + du)), [1], 2)
    A, B = sampled(pace * A, pace * strength * B)

    fine = log_uniform(rng, 3e-3, 5e-2, 2)
    far = "far from the origin" in traits
    origin = far * rng.uniform(10, 300, len(C))
    origin[list(speeds)] = 0
    goal = _goal(rng, situation, steps, time, len(loops), len(C), far)
    names = [*dict.fromkeys(loop.kind for loop in loops), situation, *traits, *faults]
    case = Case(
        seed,
        (*names, "PID" if gains[1:].any() else "gain"),
        A,
        B,
        C,
        (weights, np.full(du, effort)),
        actuator,
        gains,
        smoothing,
        ("far start" in traits) * rng.normal(0, 0.7, A.shape[:2]),
        _pushes(rng, situation, (steps, agents, du), time, "coloured noise" in traits),
        rng.normal(size=(steps + 1, agents, len(C)))
        * (fine[0] if "sensor noise" in traits else 1e-4),
        fine[1] * ("quantisation" in traits),
        speeds if "differenced" in traits else {},
        goal,
        _PREVIEW if situation == "rough preview" else 1,
        origin,
        log_uniform(rng, 0.01, 100, len(C)),
        log_uniform(rng, 0.01, 100, du),
    )
    declared = draw_declared(rng, (steps + _PREVIEW, agents, du), time, actuator.rate)
    if actuator.switched and actuator.reports:  # the input that is reported keeps no rate limit
        declared = replace(declared, rate=False)
    return _with(case, declared)


def _with(case: Case, declared: Declared) -> Case:
    case = replace(case, declared=declared, traits=case.traits + declared.traits)
    if declared.weather is not None:
        case = replace(case, pushes=case.pushes + declared.weather[:-_PREVIEW] * declared.felt)
    if declared.angle:  # in radians, near the wrap, and with no error of half a turn under K0
        unit, still = np.pi / _HELD, np.zeros((len(case.pushes) + _PREVIEW, len(case.C)))
        y_unit, origin = np.r_[unit, case.y_unit[1:]], np.r_[0.999 * _HELD, case.origin[1:]]
        goal = still if case.goal is None else case.goal
        case = replace(case, y_unit=y_unit, origin=origin, goal=goal)
    return case


def _outputs(
    rng: np.random.Generator, loops: list[Loop], hidden: bool
) -> tuple[np.ndarray, np.ndarray, dict[int, tuple[int, float]]]:
    """C, the outputs' weights, and the speeds among them. The controlled ones come first."""
    C = block_diag(*(loop.c for loop in loops))
    weights, speeds = list(log_uniform(rng, 0.5, 2, len(loops))), {}
    ends = np.cumsum([len(loop.A) for loop in loops])
    for i, loop in enumerate(loops):
        if len(loop.A) > 1 and not hidden and len(C) < 6:
            if loop.speed:
                speeds[len(C)] = i, loop.time
            C = np.vstack([C, np.eye(ends[-1])[ends[i] - 1]])
            weights.append(rng.choice([0, 0.01, 0.1]) * loop.speed)
    return C, np.array(weights), speeds


def _holds(rng: np.random.Generator, steps: int, time: float, width: int) -> np.ndarray:
    """(steps, width) levels within ±1, each held for several time constants."""
    length = int(np.clip(rng.uniform(4, 12) * time, 50, 250))
    levels = rng.uniform(-1, 1, (steps // length + 2, width))
    levels[0] = 0
    return levels[(np.arange(steps) + rng.integers(length)) // length]


def _goal(
    rng: np.random.Generator, situation: str, steps: int, time: float, m: int, dx: int, far: bool
) -> np.ndarray | None:
    goal = np.zeros((steps + _PREVIEW, dx))
    if situation == "set-point steps":
        goal[:, :m] = _holds(rng, len(goal), time, m)
    elif situation == "idle spell":
        goal[int(rng.uniform(0.3, 0.8) * steps) :, :m] = rng.choice([-1, 1], m)
    elif situation == "rough preview":
        pole, (bends, roughness) = np.exp(-0.5 / time), rng.normal(size=(2, len(goal), m))
        road = lfilter([1], [1, -2 * pole, pole**2], bends, axis=0)
        goal[:, :m] = road / abs(road).max() + log_uniform(rng, 3e-3, 0.05)[0] * roughness
    elif not far and rng.random() < 0.6:
        return None
    return goal


def _pushes(
    rng: np.random.Generator, situation: str, shape: tuple[int, ...], time: float, coloured: bool
) -> np.ndarray:
    """(T, H, du) the disturbance, as a force."""
    size = log_uniform(rng, 0.005, 0.1)[0] * time**0.5
    pushes = size * rng.normal(size=shape) * log_uniform(rng, 0.7, 1.4, shape[1])[:, None]
    if coloured:
        pole = np.exp(-1 / time)
        pushes = lfilter([2 * (1 - pole)], [1, -pole], pushes, axis=0)
    if situation == "idle spell":
        pushes *= rng.choice([0, 0.1])
    if situation == "loads":
        pushes += 0.7 * _holds(rng, shape[0], time, shape[1] * shape[2]).reshape(shape)
    return pushes
