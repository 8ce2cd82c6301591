"""The default safeguard: adopt a gain only if it is likely to stabilise, then watch it."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._base._checks import real_number, whole_number
from ..._base._linalg import diagonal, eye_like, psd_root
from ...data._psi import unchecked_psi
from ...model.bayes._posterior import Posterior
from ...solve._affine import steady_state
from ...solve._lyapunov import lyapunov
from .._parts import Aim, Design, Safeguard, Saved, Setup
from ._draws import likely_stable, loop_gain, normals


class StabilityGate(Safeguard):
    """Admit a gain that stabilises a share `confidence` of `draws` systems from the posterior.

    K0 is known to stabilise the true system, so draws that it does not stabilise barely count.
    With memory, slow modes that no short record can place would fail most draws, so a law is
    admitted if the loop is stable in the mean square, with a margin.

    Two things then raise an alarm: a step that the model cannot explain, and a state that is far
    out and still growing. A state that is far out and coming back does not.

    A row that is far wilder is taken for a glitch: nothing is learned until the state is a usual
    one again, or for `glitch_rows` rows at most. `discarded` (H,) counts the rows left out.
    """

    probe: Saved[Tensor]
    centre: Saved[Tensor]
    doubt: Saved[Tensor]
    margin: Saved[Tensor]
    patience: Saved[Tensor]
    streak: Saved[Tensor]
    jump: Saved[Tensor]
    leniency: Saved[Tensor]
    discarded: Saved[Tensor]

    def __init__(self, confidence: float = 0.9, draws: int = 40, glitch_rows: int = 8) -> None:
        if real_number("confidence", confidence) > 1:
            raise ValueError(f"confidence: expected at most 1, found {confidence!r}")
        self.confidence, self.draws = confidence, whole_number("draws", draws, 2)
        self.glitch_rows = whole_number("glitch_rows", glitch_rows, 0)

    def start(self, setup: Setup) -> None:
        super().start(setup)
        agents, _, dx = setup.K0.shape
        n, size, zeros = setup.feature_size, setup.state_size, setup.K0.new_zeros
        # `probe` maps a row to its prediction error and its state, scaled so that 1 is too much.
        self.probe = zeros(agents, n + dx if setup.features is None else size + n + dx, dx + size)
        self.centre, self.doubt = zeros(agents, 1, dx + size), zeros(agents, n, n)
        self._dx, self._size = dx, size
        self.forget()
        self.margin = zeros(agents)
        self.patience, self.leniency = zeros(agents) + 1, zeros(agents) + 1
        self.streak, self.discarded = zeros(agents).long(), zeros(agents).long()
        self.jump = zeros(agents)  # the error that began the streak, until a second one comes

    def forget(self) -> None:
        self._centred = self.setup.features is not None
        self._aim: Aim | None = None

    def settings(self) -> dict[str, Any]:
        own = {"confidence": self.confidence, "draws": self.draws, "glitch_rows": self.glitch_rows}
        return super().settings() | own

    def admit(self, design: Design) -> Tensor:
        admitted = design.ok.clone()
        posterior = design.estimate.posterior
        if posterior is None or not len(admitted):
            return admitted
        admitted &= posterior.informed  # no alarm could reach an agent that sends no rows
        if design.has_memory:
            return admitted & (loop_gain(design, posterior) < self.setup.thresholds.loop_gain)
        half = normals(design, posterior, (self.draws + 1) // 2, self.setup.seed)
        return likely_stable(design, posterior, admitted, half, self.confidence)

    def arm(self, design: Design, learned: Tensor, exploration: Tensor) -> None:
        agents, posterior = design.agents, design.estimate.posterior
        self.probe[agents], self.centre[agents] = 0, 0
        if posterior is None:
            return
        self._expect(agents, posterior, design.estimate.offset)
        if not learned.any():
            return
        agents, dx = agents[learned], self._dx
        A, B, K, P = (matrix[learned] for matrix in (design.A, design.B, design.K, design.P))
        pushed = B @ exploration[learned]
        noise = design.noise(posterior.noise[learned]) + pushed @ pushed.mT
        far = self.setup.thresholds.escape * diagonal(P @ lyapunov((A + B @ K).mT, noise)).sum(
            1
        ).clamp(min=1e-300)
        root = psd_root(P) / far.sqrt()[:, None, None]
        root[:, root.shape[1] - self.setup.disturbances :] = 0  # no law is to blame for those
        columns = dx + torch.arange(root.shape[2], device=root.device)
        self.probe[agents[:, None, None], design.entries[:, None], columns] = root
        self.margin[agents] = 3 * (diagonal(P @ noise).sum(1) / far).sqrt()
        if design.drift.any():
            rest = steady_state(A, B, design.drift[learned], K, design.offset[learned])
            self.centre[agents[:, None], 0, columns] = -(rest[:, None] @ root)[:, 0]

    def _expect(self, agents: Tensor, posterior: Posterior, offset: Tensor | None) -> None:
        """Prepare to measure the prediction errors of `agents`, whichever gain they play."""
        dx, n = posterior.weights.shape[1:]
        whitener = _whitener(posterior) * posterior.informed[:, None, None]
        self.doubt[agents] = posterior.uncertainty(whitener.mT @ whitener) / dx
        error = torch.cat([-whitener @ posterior.weights, whitener], 2)
        self.probe[agents, -(n + dx) :, :dx] = error.mT / _rare(dx) ** 0.5
        if offset is not None:
            self.centre[agents, :, :dx] = -offset[:, None] @ whitener.mT / _rare(dx) ** 0.5

    def aim(self, aim: Aim | None) -> None:
        self._aim, self._centred = aim, True

    def watch(self, rows: Tensor) -> Tensor | None:
        found = self._look(rows)
        if found is None:
            return None
        error, escaping, _ = found
        alarms = (error > self.patience[:, None]) | escaping
        wild = error > self.setup.thresholds.outlier
        return alarms if alarms.any() or wild.any() or self.streak.any() else None

    def discard(self, rows: Tensor, step: int, mask: Tensor | None) -> Tensor | None:
        found = self._look(rows)
        if found is None:
            return None
        # Noise that was judged from few rows may be far larger than it seemed.
        spare = (step + torch.arange(rows.shape[1]).to(rows) - self.doubt.shape[1]).clamp(min=1)
        outlier = self.setup.thresholds.outlier
        error = found[0] / (outlier * (outlier * _rare(self._dx)) ** (4 / spare))
        raw, spoiled = found[0] * (1 + found[2]), torch.zeros_like(found[1])
        counted = ~spoiled if mask is None else mask
        for t, busy in enumerate((error > 1).any(0).tolist()):
            if busy or self.streak.any():
                wild, unusual = error[:, t] > self.leniency, ~(found[2][:, t] <= 1)
                spoiled[:, t] = self._follow(wild, unusual, raw[:, t], counted[:, t])
        self.discarded = self.discarded + spoiled.sum(1)
        return spoiled if spoiled.any() else None

    def _follow(self, wild: Tensor, unusual: Tensor, error: Tensor, counted: Tensor) -> Tensor:
        """Move each agent's run of wild rows on by one row. Returns (H,) whose row to discard."""
        streak, running = self.streak, self.streak > 0
        # A wild state starts the next row, whose error can hide in the model's uncertainty.
        wild = wild | (running & unusual)
        # A glitch ends in a second jump. A run without one was a kick, and kicks are noise.
        calm = counted & (error <= (self.jump / 100).clamp(min=1))
        jump = torch.where(running, torch.where(calm, self.jump, 0), error)
        self.leniency = self.leniency * (1 + 9 * (running & ~wild & (jump > 0)))
        self.streak = torch.where(counted, (streak + 1) * wild, streak)
        self.jump = torch.where(self.streak > 0, jump, 0)
        return counted & (wild | running) & (streak < self.glitch_rows)

    def alarm(self, agents: Tensor, step: int, row: Tensor | None) -> Tensor:
        if row is not None:
            flagged = agents.nonzero()[:, 0]
            error = self._causes(row, flagged)[0][:, 0]
            # Noise with heavy tails soon stops surprising.
            self.patience[flagged] *= 1 + (error > self.patience[flagged])
        self.probe[agents, :, self._dx :], self.centre[agents, :, self._dx :] = 0, 0
        return torch.where(agents, self.setup.thresholds.dwell, math.inf).to(self.margin)

    def _look(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """`_causes` for all agents, but zero for those far from an alarm. None if all is quiet."""
        sizes = self._sizes(rows, None)[1]
        if not sizes.numel() or (sizes.max().item() <= 1 and not self.streak.any()):
            return None
        agents = (~(sizes.amax((1, 2)) <= 1) | (self.streak > 0)).nonzero()[:, 0]
        error, leverage = rows.new_zeros(2, *rows.shape[:2])
        escaping = error.bool()
        error[agents], escaping[agents], leverage[agents] = self._causes(rows, agents)
        return error, escaping, leverage

    def _sizes(self, rows: Tensor, agents: Tensor | None) -> tuple[Tensor, Tensor]:
        """The rows as `probe` reads them, and (h, T, 2) the norms of its two parts."""
        probe, centre, features, dx = self.probe, self.centre, self.setup.features, self._dx
        aim, size = None if self._aim is None else self._aim.state, self._size
        if agents is not None:
            rows, probe, centre = rows[agents], probe[agents], centre[agents]
            aim = None if aim is None else aim[agents]
        if features is not None:
            z = unchecked_psi(features, rows[..., :dx], rows[..., dx:-dx])
            rows = torch.cat([rows[..., :size], z, rows[..., -dx:]], 2)
        if aim is None:
            read = centre.baddbmm(rows, probe) if self._centred else rows.bmm(probe)
            if size == dx:
                return rows, vector_norm(read.view(*read.shape[:2], 2, dx), dim=3)
            parts = read.split_with_sizes((dx, size), 2)
        else:  # the state is measured from where a reference wants it
            of_error, of_state = probe.split_with_sizes((dx, size), 2)
            gap = rows.narrow(2, 0, size) - aim.unsqueeze(1)
            error = centre.narrow(2, 0, dx).baddbmm(rows, of_error)
            parts = error, gap.bmm(of_state.narrow(1, 0, size))
        return rows, torch.stack([vector_norm(part, dim=2) for part in parts], 2)

    def _causes(self, rows: Tensor, agents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(h, T) each: the squared error over a rare one; whether the state is far and growing;
        and the row's leverage, the model's uncertainty over the noise, for which the first allows.
        """
        dx, size, n = self._dx, self._size, self.doubt.shape[1]
        state, u, x_next = rows[agents].split([size, rows.shape[2] - size - dx, dx], 2)
        rows, sizes = self._sizes(rows, agents)
        z = rows[..., -(n + dx) : -dx]
        leverage = ((z @ self.doubt[agents]) * z).sum(2)
        after = torch.cat([x_next, self.setup.layout.past(state, u)], 2)
        if self._aim is None:
            after = self.centre[agents, :, dx:].baddbmm(after, self.probe[agents, :size, dx:])
        else:
            after = (after - self._aim.following[agents, None]).bmm(self.probe[agents, :size, dx:])
        growing = after.norm(dim=2) > sizes[..., 1] + self.margin[agents, None]
        return sizes[..., 0].square() / (1 + leverage), (sizes[..., 1] > 1) & growing, leverage


def _rare(dx: int) -> float:
    """A χ² with dx degrees of freedom passes this about once in a hundred million steps."""
    return dx + 7 * (2 * dx) ** 0.5 + 20


def _whitener(posterior: Posterior) -> Tensor:
    factor = torch.linalg.cholesky_ex(posterior.noise).L
    return torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)
