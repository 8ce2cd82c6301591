"""Plain NumPy versions of the paper's algorithms, and data to try them on."""

import numpy as np
import scipy.linalg
from scipy.signal import lfilter

from torchfleet import Transitions


def unvec(vector, rows):
    return vector.reshape(-1, rows).T


def least_squares(phi, z, x_next):
    """Algorithm 2 for one agent, row by row."""
    eye = np.eye(x_next.shape[1])
    gram = sum(phi.T @ np.kron(np.outer(row, row), eye) @ phi for row in z)
    cross = sum(phi.T @ np.kron(row[:, None], eye) @ y for row, y in zip(z, x_next, strict=True))
    return np.linalg.pinv(gram, rcond=1e-12) @ cross


def gradient_and_covariance(phi, theta, z, x_next):
    """The appendix's gradient for one agent, and its Σ ⊗ I."""
    eye = np.eye(x_next.shape[1])
    gradient = 0
    for row, y in zip(z, x_next, strict=True):
        X = np.kron(row[None], eye)
        gradient = gradient + np.outer(X.T @ (X @ phi @ theta - y), theta) / len(z)
    return gradient, np.kron(z.T @ z / len(z), eye)


def orthonormal(matrix):
    q, r = np.linalg.qr(matrix)
    return q * np.sign(np.diag(r))


def dfw_step(phi, for_heads, for_basis, lr):
    """One iteration of Algorithm 3. Each argument holds one (z, x_next) per agent."""
    local = []
    for first, second in zip(for_heads, for_basis, strict=True):
        gradient, sigma = gradient_and_covariance(phi, least_squares(phi, *first), *second)
        local.append(phi - lr * np.linalg.pinv(sigma, rcond=1e-12) @ gradient)
    return orthonormal(np.mean(local, 0))


def gain(A, B, Q, R):
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), P


def per_agent(data):
    """One (z, x_next) per agent, of the rows that count."""
    z = np.concatenate([data.x, data.u], 2)
    return [(z[h][m], data.x_next[h].numpy()[m]) for h, m in enumerate(data.mask.numpy())]


def low_rank(agents=12, rows=40, dx=3, du=2, rank=2, noise=0.1, seed=0, mean=0.0, ragged=False):
    """Transitions whose features have a covariance of each agent's own; Φ*; and each [A B]."""
    rng = np.random.default_rng(seed)
    n = dx + du
    phi = orthonormal(rng.normal(size=(dx * n, rank)))
    theta = rng.normal(size=(agents, rank)) + mean * np.eye(rank)[0]
    W = np.stack([unvec(phi @ head, dx) for head in theta])
    z = rng.normal(size=(agents, rows, n)) @ (np.eye(n) + 0.3 * rng.normal(size=(agents, n, n)))
    x_next = z @ W.transpose(0, 2, 1) + noise * rng.normal(size=(agents, rows, dx))
    mask = np.arange(rows) < rng.integers(rows // 2, rows + 1, (agents, 1)) if ragged else None
    return Transitions(z[..., :dx], z[..., dx:], x_next, mask), phi, W


class Recorder:
    """Passes a controller through `simulate` step by step, and keeps what it saw."""

    def __init__(self, controller):
        self.controller, self.rows = controller, []

    def act(self, x):
        return self.controller.act(x)

    def observe(self, x, u, x_next):
        self.rows.append([np.array(part) for part in (x.numpy(), u.numpy(), x_next.numpy())])
        self.controller.observe(x, u, x_next)

    def arrays(self):
        """x, u and x_next, each (H, T, ...)."""
        return [np.stack(part, 1) for part in zip(*self.rows, strict=True)]


def family_systems(count, agents, seed=0):
    """(count agents, 3, 5): each family has a mean and two directions of its own."""
    bases = np.random.default_rng(99).normal(size=(count, 3, 15))
    heads = np.random.default_rng(seed).normal(size=(count, agents, 3)) * [0, 0.15, 0.15] + [
        1,
        0,
        0,
    ]
    return (heads @ bases).reshape(-1, 3, 5)


def families(count, agents, steps=30, seed=0):
    """Rows of the `family_systems`, with noise of deviation 0.1."""
    systems, rng = family_systems(count, agents, seed), np.random.default_rng(seed + 1)
    z = rng.normal(size=(len(systems), steps, 5))
    x_next = z @ systems.swapaxes(1, 2) + 0.1 * rng.normal(size=(len(systems), steps, 3))
    return Transitions(z[..., :3], z[..., 3:], x_next)


def overflowing():
    """Readings and inputs of a lag whose sensor saturates. Its one-step quadratic fit diverges."""
    rng = np.random.default_rng(2)
    u = rng.normal(size=100).repeat(12)
    return lfilter([0, 0.03], [1, -1.8, 0.81], u).clip(max=1.5) + 0.01 * rng.normal(size=1200), u


def under_pid(late, height=2.0, kp=0.2, ki=0.01, kd=0.1, dither=0.0, steps=400):
    """Readings and inputs (3, steps) of lags with a dead time, whose set point steps by `height`.

    The plants are `x⁺ = 0.95 x + 0.2 u(t - late) + w`, read with noise, and have no feedthrough.
    """
    rng = np.random.default_rng(0)
    y, u = np.zeros((2, 3, steps))
    x = total = last = np.zeros(3)
    for t in range(steps):
        w, v, r = rng.normal(size=(3, 3))
        y[:, t] = x + 0.03 * v
        error = y[:, t] - height * (t // 50 % 2)
        total = total + ki * error
        u[:, t], last = dither * r - kp * error - total - kd * (error - last), error
        x = 0.95 * x + 0.2 * u[:, t - late] + 0.1 * w
    return y, u
