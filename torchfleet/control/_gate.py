"""The default safeguard: adopt a gain only if it is likely to stabilise, then watch it."""

import math

import torch
from torch import Tensor

from ..data._checks import real_number, whole_number
from ..data._linalg import diagonal, eye_like, psd_root
from ..data._psi import feature_count, unchecked_psi
from ..data._random import normal
from ..model._posterior import Posterior
from ._law import affine_terms, steady_state
from ._lyapunov import is_stable, lyapunov
from ._parts import Design, Safeguard, Setup

_HOLD = 3  # steps on K0 after an alarm
_FAR = 25  # times the mean of xᵀPx that the model predicts
_IMPLAUSIBLE = 0.02  # the weight of a draw that K0 does not stabilise
_NUMBERS_AT_ONCE = 2**17


class StabilityGate(Safeguard):
    """Admit a gain that stabilises a share `confidence` of `draws` systems from the posterior.

    K0 is known to stabilise the true system, so draws that it does not stabilise barely count.
    Two things then raise an alarm: a step that the model cannot explain, and a state that is far
    out and still growing. A state that is far out and coming back does not.
    """

    saved = ("probe", "centre", "doubt", "margin", "patience", "strikes", "held_until")

    def __init__(self, confidence: float = 0.9, draws: int = 40) -> None:
        if real_number("confidence", confidence) > 1:
            raise ValueError(f"confidence: expected at most 1, found {confidence!r}")
        self.confidence, self.draws = confidence, whole_number("draws", draws, 2)

    def start(self, setup: Setup) -> None:
        super().start(setup)
        agents, du, dx = setup.K0.shape
        n, zeros = feature_count(setup.features, dx, du), setup.K0.new_zeros
        # `probe` maps a row to its prediction error and its state, scaled so that 1 is too much.
        self.probe = zeros(agents, n + dx if setup.features is None else n + 2 * dx, 2 * dx)
        self.centre, self.doubt = zeros(agents, 1, 2 * dx), zeros(agents, n, n)
        self.margin, self.strikes, self.held_until = zeros(agents), zeros(agents), zeros(agents)
        self.patience = zeros(agents) + 1

    def admit(self, design: Design) -> Tensor:
        admitted = design.ok & (self.held_until[design.agents] <= design.step)
        posterior = design.estimate.posterior
        if posterior is None or not len(admitted):
            return admitted
        admitted &= posterior.informed  # no alarm could reach an agent that sends no rows
        _, k, dx, n = posterior.heads.shape
        shape = ((self.draws + 1) // 2, k + dx * n)
        half = normal(self.setup.seed, "gate", *shape, position=design.step).to(design.K)

        def stable(agents: Tensor, K: Tensor, normals: Tensor) -> Tensor:
            """(h, draws): whether each agent's gain in K stabilises each of its draws."""
            results = [admitted.new_zeros(0, 2 * len(normals))]
            for part in agents.split(1 + _NUMBERS_AT_ONCE // normals.numel())[: len(agents)]:
                A, B = design.A[part], design.B[part]
                right = design.slopes[part] @ torch.cat([eye_like(A).expand_as(A), K[part]], 1)
                errors, closed = posterior[part].errors(normals, right), (A + B @ K[part])[:, None]
                results.append(is_stable(torch.cat([closed + errors, closed - errors], 1)))
            return torch.cat(results)

        # Most gains soon survive a few draws of four times the error, and need no closer look.
        agents = admitted.nonzero()[:, 0]
        agents = agents[~stable(agents, design.K, 4 * half[:4]).all(1)]
        passed = stable(agents, design.K, half)
        agents, passed = agents[~passed.all(1)], passed[~passed.all(1)]
        weight = stable(agents, self.setup.K0[design.agents], half).double() + _IMPLAUSIBLE
        admitted[agents] = (weight * passed).sum(1) >= (self.confidence - 1e-9) * weight.sum(1)
        return admitted

    def arm(self, design: Design, learned: Tensor, exploration: Tensor) -> None:
        agents, posterior = design.agents, design.estimate.posterior
        if len(agents) == len(self.strikes):
            self.strikes = (self.strikes - 0.25).clamp(min=0)
        self.probe[agents], self.centre[agents] = 0, 0
        if posterior is None or not learned.any():
            return
        agents, posterior = agents[learned], posterior[learned]
        B, P, drift = design.B[learned], design.P[learned], design.drift[learned]
        closed = design.A[learned] + B @ design.K[learned]
        dx, n = posterior.weights.shape[1:]

        whitener = _whitener(posterior)
        self.doubt[agents] = posterior.uncertainty(whitener.mT @ whitener) / dx
        # A χ² with dx degrees of freedom passes this about once in a hundred million steps.
        surprise = (dx + 7 * (2 * dx) ** 0.5 + 20) * self.patience[agents]
        error = torch.cat([-posterior.weights, eye_like(closed).expand_as(closed)], 2)
        self.probe[agents, -(n + dx) :, :dx] = (whitener @ error).mT / surprise.sqrt()[
            :, None, None
        ]

        pushed = B @ exploration[learned]
        noise = posterior.noise + pushed @ pushed.mT
        far = _FAR * diagonal(P @ lyapunov(closed.mT, noise)).sum(1).clamp(min=1e-300)
        root = psd_root(P) / far.sqrt()[:, None, None]
        self.probe[agents, :dx, dx:] = root
        self.margin[agents] = 3 * (diagonal(P @ noise).sum(1) / far).sqrt()
        if self.setup.features is not None:
            A, K = design.A[learned], design.K[learned]
            offset = affine_terms(A, B, drift, self.setup.R[agents], K, P)[0]
            self.centre[agents, :, dx:] = -steady_state(A, B, drift, K, offset)[:, None] @ root

    def watch(self, rows: Tensor) -> Tensor | None:
        sizes = self._sizes(rows)[1]
        if not sizes.numel() or sizes.max().item() <= 1:
            return None
        agents = (~(sizes.amax((1, 2)) <= 1)).nonzero()[:, 0]
        alarms = torch.zeros(rows.shape[:2], dtype=torch.bool, device=rows.device)
        surprised, escaping = self._causes(rows, agents)
        alarms[agents] = surprised | escaping
        return alarms

    def alarm(self, agents: Tensor, step: int, row: Tensor | None) -> Tensor:
        if row is not None:
            flagged = agents.nonzero()[:, 0]
            surprised, escaping = (cause[:, 0] for cause in self._causes(row, flagged))
            # Noise with heavy tails soon stops surprising; a gain that keeps failing waits longer.
            self.patience[flagged] *= 1 + surprised
            self.strikes[flagged] += escaping
        hold = _HOLD * 2 ** (self.strikes.ceil() - 1).clamp(0, 40)
        self.held_until = torch.where(agents, step + hold, self.held_until)
        self.probe[agents], self.centre[agents] = 0, 0
        return torch.where(agents, hold, math.inf)

    def _sizes(self, rows: Tensor, agents: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The rows as `probe` reads them, and (H, T, 2) the norms of its two halves."""
        probe, centre, features = self.probe, self.centre, self.setup.features
        dx = probe.shape[2] // 2
        if agents is not None:
            rows, probe, centre = rows[agents], probe[agents], centre[agents]
        if features is None:
            read = rows.bmm(probe)
        else:
            x, u, x_next = rows[..., :dx], rows[..., dx:-dx], rows[..., -dx:]
            rows = torch.cat([x, unchecked_psi(features, x, u), x_next], 2)
            read = torch.baddbmm(centre, rows, probe)
        return rows, torch.linalg.vector_norm(read.view(*read.shape[:2], 2, dx), dim=3)

    def _causes(self, rows: Tensor, agents: Tensor) -> tuple[Tensor, Tensor]:
        """(h, T) twice: the step was a surprise; the state is far out and growing."""
        rows, sizes = self._sizes(rows, agents)
        dx, n = self.probe.shape[2] // 2, self.doubt.shape[1]
        z = rows[..., -(n + dx) : -dx]
        surprised = sizes[..., 0].square() > 1 + ((z @ self.doubt[agents]) * z).sum(2)
        after = rows[..., -dx:] @ self.probe[agents, :dx, dx:] + self.centre[agents, :, dx:]
        growing = after.norm(dim=2) > sizes[..., 1] + self.margin[agents, None]
        return surprised, (sizes[..., 1] > 1) & growing


def _whitener(posterior: Posterior) -> Tensor:
    factor = torch.linalg.cholesky_ex(posterior.noise).L
    return torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)
