"""Are `evaluate`'s verdicts right?

Each case is a small fleet of random plants, logged with one fault or with none. It is fitted
twice: as it is, and with `delays="auto"`. A gain is wrong if it does not stabilise the true plant,
or costs over twice what the best controller with the same sensors does. SciPy judges that.

The verdicts were developed on seeds 0 to 209, and 10,000 to 10,199.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import lfilter

from torchfleet import Transitions, evaluate

from . import section, size, table

Array = np.ndarray
Random = np.random.Generator

FAULTS = (
    "dead time",
    "sensor noise",
    "feedback",
    "single sine",
    "unlogged load",
    "same row",
    "wrap",
)


class Plant(NamedTuple):
    """`x⁺ = A x + B u(t - late) + w`, read as `x + D u + v`; w and v by standard deviation."""

    A: Array
    B: Array
    D: Array
    late: int
    w: Array
    v: Array


def between(rng: Random, low: float, high: float, count: int | None = None) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def dynamics(rng: Random, dx: int, du: int, radius: float) -> tuple[Array, Array]:
    """Lags and oscillations sampled quickly, or any matrix at all."""
    if dx > 1 and rng.random() < 0.3:
        A = rng.normal(size=(dx, dx))
    else:
        turn = rng.normal(size=(dx, dx))
        A = expm(between(rng, 0.03, 0.4) * (turn - turn.T - np.diag(between(rng, 0.1, 2, dx))))
    B = rng.choice([-1, 1], (dx, du)) * rng.uniform(0.3, 1, (dx, du))
    return A * radius / max(abs(np.linalg.eigvals(A))), B * between(rng, 0.05, 0.7)


def signal(rng: Random, kind: str, rows: int) -> Array:
    """Of unit variance."""
    hold, t = rng.integers(2, 25), np.arange(rows)
    if kind == "steps":
        u = rng.uniform(-1, 1, rows)[t // hold]
    elif kind == "binary":
        u = (-1.0) ** np.cumsum(rng.random(rows) < 1 / hold)
    elif kind == "filtered":
        u = lfilter([1], [1, 1 / hold - 1], rng.normal(size=rows))
    elif kind == "sines":
        u = np.sin(between(rng, 0.02, 2, 8) * t[:, None] + rng.uniform(0, 7, 8)).sum(1)
    elif kind == "sweep":
        u = np.sin(0.02 * t + rng.uniform(0.3, 1) * t**2 / rows)
    elif kind == "sine":
        u = np.sin(between(rng, 0.04, 1) * t + rng.uniform(0, 7))
    elif kind == "slow":
        pole = 1 - 1 / between(rng, 30, 150)
        u = lfilter([1], np.poly([pole, 0.9]), rng.normal(size=rows + 500))[500:]
        u = u if rng.random() < 0.5 else np.sin(t * 2 * np.pi / between(rng, 100, 400))
    else:
        u = rng.normal(size=rows)
    return u / u.std()


def lqr(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    P = solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), P


def case(
    seed: int, fault: str | None
) -> tuple[Transitions, list[Plant], Array, tuple[Array, Array]]:
    """Logs, their plants, the costs in natural units, and the units of the states and inputs."""
    rng = np.random.default_rng([seed, fault is not None])
    dx, du, logs = rng.integers(1, 5), rng.integers(1, 3), rng.choice([1, 1, 2, 3, 4, 6])
    closed = fault == "feedback" or (fault not in ("single sine", "wrap") and rng.random() < 0.35)
    radius = 1 - between(rng, 0.005, 0.3)
    if closed and fault in (None, "feedback") and rng.random() < 0.5:
        radius = rng.uniform(1, 1.05)
    A, B = dynamics(rng, dx, du, radius)
    kind = rng.choice(["white", "steps", "binary", "filtered", "sines", "sweep"])
    kind = "sine" if fault == "single sine" else kind
    effect, length = abs(B).mean(), between(rng, 300, 3000)
    w = effect * between(rng, 0.01, 0.7) * between(rng, 0.5, 2, dx)
    late = int(rng.integers(1, 9)) if fault == "dead time" else 0
    blur = between(rng, 0.03, 0.5) if fault == "sensor noise" else rng.choice([0, 0, 1e-3])
    blur = rng.choice([0, 0.02, 0.1]) if fault == "single sine" else blur
    dither = between(rng, 1e-4, 0.1) * rng.integers(2) * w.mean() if fault == "feedback" else 1
    follows = fault == "unlogged load" and rng.random() < 0.6
    share, own = rng.uniform(0.5, 1.3), between(rng, 0.05, 0.4)
    where = (B[:, 0] if rng.random() < 0.5 else effect * rng.normal(size=dx)) * between(rng, 0.3, 2)
    shifted = fault == "same row" and (closed or rng.random() < 0.4)
    D = rng.normal(size=(dx, du)) * effect * between(rng, 0.5, 5)
    D *= fault == "same row" and not shifted
    effort = between(rng, 0.3, 30)
    units = between(rng, 1e-3, 1e3, dx), between(rng, 1e-2, 1e2, du)
    offsets = [rng.normal(size=n) * rng.choice([0, 3, 100]) for n in (dx, du)]
    if fault == "wrap":
        A[:, 0], A[0, 0], units[0][0], offsets[0][0] = 0, 1, rng.choice([1, 180 / np.pi]), 0
        A[1:, 1:] *= min(1, radius / max(abs(np.linalg.eigvals(A[1:, 1:])), default=1))

    plants, xs, us = [], [], []
    for _ in range(logs):
        rows = int(length * rng.uniform(0.7, 1.3))
        pace = 1 if fault == "wrap" else rng.uniform(0.85, 1)
        plant = Plant(
            np.eye(dx) + pace * (A - np.eye(dx)), B * rng.uniform(0.7, 1.3), D, late, w, w
        )
        r = dither * np.stack([signal(rng, kind, rows) for _ in range(du)], 1)
        pushes = w * rng.normal(size=(rows, dx))
        if fault == "unlogged load":
            load = signal(rng, "slow", rows)
            pushes += load[:, None] * (plant.B[:, 0] if follows else where)
            r[:, 0] = own * rng.normal(size=rows) - share * load if follows else r[:, 0]
        K = lqr(plant.A, plant.B, np.eye(dx), effort * np.eye(du))[0] * closed
        while late and np.isinf(cost(plant, K, np.eye(dx), np.eye(du))):
            K /= 2
        spread = run(plant, K, r, pushes, 0 * pushes)[0].std(0)
        plant = plant._replace(v=blur * spread)
        x, u = run(plant, K, r, pushes, plant.v * rng.normal(size=(rows, dx)))
        if fault == "wrap":
            x[:, 0] = (x[:, 0] - np.median(x[:, 0]) + 3) % (2 * np.pi)
        u = np.roll(u, 1, 0) if shifted else u
        plants.append(plant)
        xs.append((x[1:] + offsets[0] * min(1, dither + w.mean())) * units[0])
        us.append((u[1:-1] + offsets[1] * min(1, dither + w.mean())) * units[1])
    return Transitions.from_trajectories(xs, us), plants, between(rng, 0.01, 10), units


def run(plant: Plant, K: Array, r: Array, pushes: Array, blur: Array) -> tuple[Array, Array]:
    y, u, x = np.zeros_like(pushes), np.zeros_like(r), np.zeros(len(plant.A))
    for t in range(len(r)):
        y[t] = x + blur[t]
        u[t] = K @ y[t] + r[t]
        x = plant.A @ x + plant.B @ u[t - plant.late] + pushes[t]
    return y + u @ plant.D.T, u


def lifted(plant: Plant, lags: int) -> tuple[Array, Array, Array]:
    """A, B and C on the state `[x; u(t - 1), ..., u(t - lags)]`. A reading precedes its input."""
    dx, du = plant.B.shape
    both = np.zeros((dx + lags * du, dx + (lags + 1) * du))  # on [x; u(t), u(t - 1), ...]
    both[:dx, :dx], both[dx:, dx:-du] = plant.A, np.eye(lags * du)
    both[:dx, dx + plant.late * du :][:, :du] = plant.B
    C = np.eye(dx, len(both))
    C[:, dx : dx + du] = plant.D
    return np.delete(both, slice(dx, dx + du), 1), both[:, dx : dx + du], C


def cost(plant: Plant, K: Array, Q: Array, R: Array) -> float:
    """Of `u = K [y(t), ..., y(t - d), u(t - 1), ..., u(t - d)]`."""
    dx, du = plant.B.shape
    d = (K.shape[1] - dx) // (dx + du)
    A, B, C = lifted(plant, max(1, plant.late, d))
    n = len(A)
    # The loop's state is the plant's, the last d readings, and the present error of the sensors.
    units = np.eye(n + (d + 1) * dx)
    readings = np.vstack([C @ units[:n] + units[-dx:], units[n:-dx]])
    u = K @ np.vstack([readings, units[dx : dx + d * du]])
    loop = np.vstack([A @ units[:n] + B @ u, readings[:-dx], 0 * units[:dx]])
    if not np.isfinite(K).all() or max(abs(np.linalg.eigvals(loop))) >= 1:
        return np.inf
    noise = block_diag(
        np.diag(plant.w**2), np.zeros((len(loop) - 2 * dx,) * 2), np.diag(plant.v**2)
    )
    spread = solve_discrete_lyapunov(loop, noise)
    return np.trace(Q @ spread[:dx, :dx]) + np.trace(R @ u @ spread @ u.T)


def least_cost(plant: Plant, Q: Array, R: Array) -> float:
    """Of LQG, told everything."""
    dx = len(Q)
    A, B, _ = lifted(plant, max(1, plant.late))
    K, P = lqr(A, B, block_diag(Q, np.zeros((len(A) - dx,) * 2)), R)
    W, V = np.diag(plant.w**2), np.diag(plant.v**2 + 1e-9 * plant.w**2)
    ahead = solve_discrete_are(plant.A.T, np.eye(dx), W, V)
    error = ahead - ahead @ np.linalg.solve(ahead + V, ahead)
    return np.trace(P[:dx, :dx] @ W) + np.trace((K.T @ (R + B.T @ P @ B) @ K)[:dx, :dx] @ error)


def verdicts(
    seed: int, fault: str | None, delays: int | Literal["auto"]
) -> list[tuple[str | None, float, Array]]:
    """For each log: its cause or None; its gain's cost over the least, counted on the true
    state; and the errors of A and B, in standard errors."""
    data, plants, effort, (sx, su) = case(seed, fault)
    found = evaluate(data, Q=sx**-2, R=effort * su**-2, delays=delays)
    d, gains = found.summary["delays"], {k: v.numpy() for k, v in found.gains.items()}
    window = np.r_[np.tile(sx, d + 1), np.tile(su, d)]
    Q, R, results = np.eye(len(sx)), effort * np.eye(len(su)), []
    for h, (plant, log) in enumerate(zip(plants, found.summary["logs"], strict=True)):
        paid = cost(plant, gains["K"][h] * window / su[:, None], Q, R)
        least = least_cost(plant, Q, R)
        truths = {"A": plant.A * sx[:, None] / sx, "B": plant.B * sx[:, None] / su}
        misses = [
            ((gains[m][h] - t) / gains[f"{m}_se"][h]).flat for m, t in truths.items() if not d
        ]
        results.append((log["cause"], paid / least, np.concatenate([[], *misses])))
    return results


@section()
def trust() -> str:
    seeds, rows = range(20_000, 20_000 + size(100, 2)), []
    for delays in (0, "auto"):
        faulty = [verdicts(seed, FAULTS[seed % len(FAULTS)], delays) for seed in seeds]
        clean = [verdicts(seed, None, delays) for seed in seeds]
        shares = (
            [any(excess > 2 for _, excess, _ in logs) for logs in faulty],
            [any(not cause and excess > 2 for cause, excess, _ in logs) for logs in faulty],
            [not any(cause for cause, _, _ in logs) for logs in clean],
            abs(np.concatenate([each for logs in clean for _, _, each in logs])) < 2,
        )
        rows.append([f"`{delays!r}`", *(f"{np.mean(share):.0%}" for share in shares)])
    header = "Wrong gains", "Trusted and wrong", "Clean and trusted", "Within two standard errors"
    return table(["`delays`", *header], rows)
