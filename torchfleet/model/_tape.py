"""What `backward` leaves for DFW: each agent's share of the gradient, and its covariance."""

from torch import Tensor

from ..data._moments import Covariance


class Tape:
    """Sums over the backward passes since `zero_grad`. Its size does not grow with them."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._last: tuple[Tensor, Tensor] | None = None
        self._earlier: tuple[Tensor, Tensor, Tensor] | None = None
        self.covariance: Covariance | None = None

    def record(self, gradient: Tensor, theta: Tensor, covariance: Covariance) -> None:
        """Add one pass: the gradient (H, p) in each agent's vec(W), at heads (H, r)."""
        if self._last is not None:
            assert self.covariance is not None
            old, heads = self._last
            rows = self.covariance.count - (0 if self._earlier is None else self._earlier[2])
            share = old[:, :, None] * heads[:, None, :]
            second = rows[:, None, None] * heads[:, :, None] * heads[:, None, :]
            if self._earlier is not None:
                share, second = share + self._earlier[0], second + self._earlier[1]
            self._earlier = share, second, self.covariance.count
            covariance = self.covariance.pooled(covariance)
        # The last pass stays as two factors: most steps have only one.
        self._last, self.covariance = (gradient, theta), covariance

    def gradient(self, whitening: Tensor | None = None) -> Tensor:
        """(p, r): the sum of the agents' shares, each multiplied by `whitening[h] ⊗ I` if given."""
        assert self._last is not None

        def whitened(shares: Tensor) -> Tensor:
            if whitening is None or not len(shares):
                return shares
            return whitening.bmm(shares.reshape(*whitening.shape[:2], -1)).view(shares.shape)

        gradient, theta = self._last
        total = whitened(gradient).T.mm(theta)
        return total if self._earlier is None else total + whitened(self._earlier[0]).sum(0)

    def size(self) -> float:
        """The size of the terms in `gradient`, which sets the size of its round-off."""
        assert self._last is not None
        earlier = 0 if self._earlier is None else self._earlier[0].abs().sum()
        return float(self._last[0].norm() * self._last[1].norm() + earlier)

    def second_moments(self) -> Tensor:
        """(H, r, r): each agent's θθᵀ, averaged over its rows."""
        assert self._last is not None and self.covariance is not None
        theta = self._last[1]
        second = theta[:, :, None] * theta[:, None, :]
        if self._earlier is None:
            return second
        _, earlier, rows = self._earlier
        count = self.covariance.count[:, None, None]
        return (earlier + (count - rows[:, None, None]) * second) / count.clamp(min=1)
