"""The sensors and actuators that stand between a controller and its plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from .._base._checks import ArrayLike, check_finite, checked, name_agents, whole_number
from .._base._limits import MAX_DIM
from .._base._problem import per_agent


@dataclass(frozen=True, kw_only=True, eq=False)
class Hardware:
    """Sensors and actuators for a `LinearFleet` or a `NonlinearFleet`. The defaults are ideal.

    The command u is delayed, lagged and disturbed, in that order, before the plant gets it. The
    measurement y is `measure @ x`, made noisy, rounded and differenced, in that order. Unless said
    otherwise, an argument is a number, one for each channel, or (H, channels).

    A fleet's `Q`, `K0` and `state_dim` are for the measurement. Its `A`, `B`, `noise_std`, `x0` and
    `step` remain those of the bare plant, as the hardware acts only in `simulate`. A `LinearFleet`
    checks that K0 stabilises the plant with its hardware, rounding apart. There is no true basis,
    so runs give no subspace distance and `diagnose` refuses the fleet. A delay may be up to 512 /
    du steps.

    Args:
        measure: (dy, dx) or (H, dy, dx); the identity by default.
        sensor_noise: the standard deviation of white Gaussian noise on each reading.
        resolution: each reading is rounded to a multiple of this; 0 for none.
        differenced: `{speed: position}`, or a list with one for each agent. Channel `speed` of y
            is then the last change of channel `position`, over `period`. It starts at zero.
        delay: whole steps by which commands are late: a number, (H,) or (H, du).
        lag: the time constant τ of each actuator: `a ← p a + (1 - p) u`, `p = exp(-period / τ)`.
        disturbance: the standard deviation at which a slow unmeasured load d settles, from zero.
        disturbance_time: the time in which its correlation falls to 1/e; 200 periods by default.
        disturbance_matrix: (dx, n) or (H, dx, n), times d, is added to the next state. By default
            d is added to the input instead.
        period: the length of a step, in the unit of the other times: a number or (H,).
    """

    measure: ArrayLike | None = None
    sensor_noise: ArrayLike = 0.0
    resolution: ArrayLike = 0.0
    differenced: Mapping[int, int] | Sequence[Mapping[int, int]] | None = None
    delay: ArrayLike = 0
    lag: ArrayLike = 0.0
    disturbance: ArrayLike = 0.0
    disturbance_time: ArrayLike | None = None
    disturbance_matrix: ArrayLike | None = None
    period: ArrayLike = 1.0


def measure_shape(hardware: Hardware | None, default: int) -> tuple[int, int]:
    """(dy, dx), which are both `default` if the whole state is measured."""
    if not isinstance(hardware, Hardware | None):
        raise ValueError(f"hardware: expected a Hardware, found {type(hardware).__name__}")
    if hardware is None or hardware.measure is None:
        return default, default
    dy, dx = checked("measure", hardware.measure, ("H", "dy", "dx"), ("dy", "dx")).shape[-2:]
    return dy, dx


def for_each_agent(given: Hardware, K0: Tensor, dx: int) -> Hardware:
    """A checked copy, in which every value has the agent axis."""
    agents, du, dy = K0.shape

    def matrix(name: str, rows: int, columns: int | str) -> Tensor:
        value = checked(name, getattr(given, name), (agents, rows, columns), (rows, columns))
        return value.detach().to(K0).expand(agents, -1, -1).clone()

    def sizes(name: str, channels: int) -> Tensor:
        value = per_agent(name, getattr(given, name), agents, channels, K0)
        check_finite(name, value)
        _refuse(name, value < 0, "at least 0")
        return value

    period = checked("period", given.period, (agents,), (), like=K0).detach().expand(agents).clone()
    _refuse("period", period[:, None] <= 0, "a positive number")
    delay = checked("delay", given.delay, (agents, du), (agents,), (), like=K0).detach()
    delay = (delay[:, None] if delay.ndim == 1 else delay).expand(agents, du)
    wrong = (delay < 0) | (delay > MAX_DIM // du) | (delay != delay.round())
    _refuse("delay", wrong, f"whole steps from 0 to {MAX_DIM // du}")
    entry = None if given.disturbance_matrix is None else matrix("disturbance_matrix", dx, "n")
    loads = du if entry is None else whole_number("disturbance_matrix (columns)", entry.shape[2])
    slow = 200 * period[:, None].expand(-1, loads)
    if given.disturbance_time is not None:
        slow = sizes("disturbance_time", loads)
    return Hardware(
        measure=None if given.measure is None else matrix("measure", dy, dx),
        sensor_noise=sizes("sensor_noise", dy),
        resolution=sizes("resolution", dy),
        differenced=_pairs(given.differenced, agents, dy),
        delay=delay.long(),
        lag=sizes("lag", du),
        disturbance=sizes("disturbance", loads),
        disturbance_time=slow,
        disturbance_matrix=entry,
        period=period,
    )


def of_agents(hardware: Hardware, agents: Tensor) -> Hardware:
    """Some agents' part of a result of `for_each_agent`."""

    def part(value: Any) -> Any:
        if isinstance(value, list):
            return [value[agent] for agent in agents.tolist()]
        return None if value is None else value[agents]

    return Hardware(**{f.name: part(getattr(hardware, f.name)) for f in fields(hardware)})


def _refuse(name: str, wrong: Tensor, expected: str) -> None:
    if wrong.any():
        who = name_agents(wrong.any(1))
        raise ValueError(f"{name}: expected {expected}, found otherwise for {who}")


def _pairs(given: Any, agents: int, dy: int) -> list[dict[int, int]] | None:
    def check(pairs: Any) -> dict[int, int]:
        if not isinstance(pairs, Mapping):
            raise ValueError(
                f"differenced: expected {{speed: position}}, or a list of {agents} such, "
                f"found {type(pairs).__name__}"
            )
        for channel in (*pairs, *pairs.values()):
            whole_number("differenced (channel)", channel, 0, dy - 1)
        if set(pairs) & set(pairs.values()):
            raise ValueError(f"differenced: expected positions that are not speeds, found {pairs}")
        return {int(speed): int(position) for speed, position in pairs.items()}

    if isinstance(given, list | tuple) and len(given) == agents:
        return [check(pairs) for pairs in given]
    return None if given is None else [check(given)] * agents
