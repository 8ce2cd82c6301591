"""The linear laws that are played between two refits."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data._transitions import Transitions
from ..data._window import Window
from ._maps import is_affine
from ._parts import Design, Part, Saved, Setup


class StateSpace(NamedTuple):
    """`z⁺ = A z + B x` and `u = C z + D x`, with the agents first."""

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor


class Policy(Part):
    """`u = K s + offset + exploration @ g`, for the longest window s. The supervisor sets it."""

    K: Saved[Tensor]
    offset: Saved[Tensor]
    exploration: Saved[Tensor]
    learned: Saved[Tensor]  # (H,) who plays a learned law
    point: Saved[Tensor]  # (H, size + du) the mean of the latest `[s; u]`; zero for an affine ψ
    rows: Saved[Tensor]  # (H, 1) behind that mean

    def start(self, setup: Setup) -> None:
        super().start(setup)
        agents, du, dx = setup.K0.shape
        zeros = setup.K0.new_zeros
        self.K, self.offset = pad(setup.K0, (0, setup.state_size - dx)).clone(), zeros(agents, du)
        self.exploration, self.learned = zeros(agents, du, du), zeros(agents).bool()
        self.point, self.rows = zeros(agents, setup.state_size + du), zeros(agents, 1)

    def observe(self, data: Transitions) -> None:
        if not is_affine(self.setup.features):
            rows = data.mask.sum(1, keepdim=True)
            self.rows = self.rows + rows
            total = torch.cat([data.x, data.u], 2).sum(1)
            self.point = self.point + (total - rows * self.point) / self.rows.clamp(min=1)

    def adopt(self, design: Design, learned: Tensor) -> None:
        """Give the design's law to its agents that are flagged in (h,)."""
        agents = design.agents[learned]
        K = self.K.new_zeros(len(agents), *self.K.shape[1:])
        self.K[agents] = K.index_copy_(2, design.entries, design.K[learned])
        self.offset[agents], self.learned[agents] = design.offset[learned], True
        self.rows[design.agents] *= 0.7  # so that the point follows the agent

    def fall_back(self, agents: Tensor) -> None:
        """Put the agents flagged in (H,) on K0."""
        K0 = self.setup.K0[agents]
        self.K[agents] = pad(K0, (0, self.K.shape[2] - K0.shape[2]))
        self.offset[agents], self.learned[agents] = 0, False

    def drop_K0(self, agents: Tensor) -> None:
        """Those of the agents flagged in (H,) that have no learned law play none."""
        self.K[agents & ~self.learned] = 0

    def input(self, state: Tensor, normals: Tensor) -> Tensor:
        """(H, du) for the `state` (H, size) and standard `normals` (H, du, 1)."""
        u = self.offset.unsqueeze(2).baddbmm(self.exploration, normals)
        return u.baddbmm_(self.K, state.unsqueeze(2)).squeeze(2)

    def open_loop(self, normals: Tensor) -> Tensor:
        """(H, T, du): the part of the input that does not depend on the state."""
        if normals.shape[2] == 1:
            return torch.addcmul(self.offset[:, None], normals, self.exploration)
        return torch.baddbmm(self.offset[:, None], normals.to(self.K), self.exploration.mT)

    def window(self, least: Window) -> Window:
        """The shortest window that holds `least` and every gain; an agent may keep an older law."""
        needed, played = [*least], self.K.any(0).any(0)
        for kind in range(3):
            widest = list(self.setup.window)
            while True:
                widest[kind] = needed[kind]
                if played[self._entries(Window(*widest))].sum() == played.sum():
                    break
                needed[kind] += 1
        return Window(*needed)

    def gains(self, window: Window) -> Tensor:
        return self.K[..., self._entries(window)]

    def state_space(self, window: Window) -> StateSpace:
        (_, du, dx), K = self.setup.K0.shape, self.gains(window)
        shift = self.setup.layout._replace(window=window).shift(K)
        closed = shift[:, :-du] + shift[:, -du:] @ K
        return StateSpace(closed[..., dx:], closed[..., :dx], K[..., dx:], K[..., :dx])

    def _entries(self, window: Window) -> Tensor:
        return self.setup.layout._replace(window=window).within(self.setup.layout)
