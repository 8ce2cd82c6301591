"""What a log says of its plant, alone and with the fleet's help."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._base._linalg import psd_root
from ..._base._random import normal
from ...data._window import Window
from ...model.bayes._posterior import Posterior
from ._inputs import EXACTLY, TIED, own_share
from ._plants import Plant
from ._table import CHANCE, SPARE, Regression, Table, price


@dataclass(frozen=True)
class Beliefs:
    """Of one log.

    Attributes:
        weights: (dx, n) the fleet's model for its measurement, and `plant` the linear part.
        slopes: (n, states + du) of ψ, at the origin.
        belief: the posterior under the fleet's prior.
    """

    table: Table
    weights: Tensor
    plant: Plant
    slopes: Tensor
    belief: Posterior

    def standard_errors(self) -> Tensor:
        """(dx, states + du): under the fleet's prior, where the log may lean on that."""
        table = self.table
        if self.borrows or table.model.spare < SPARE:
            belief = self.belief
            left, right = (
                belief.outputs.reshape(len(self.weights), -1),
                belief.inputs[0] @ self.slopes,
            )
            variance = (left @ belief.heads[0] @ right).square().sum(0)
            return (variance + left.square() @ belief.entries[0].square() @ right.square()).sqrt()
        columns, y = table.features, table.next_x
        values, vectors = torch.linalg.eigh(table.nothing.left[columns][:, columns])
        along = (vectors.T @ (self.slopes / table.size[columns, None])).square()
        seen = values > 1e-9
        noise = table.model.noise(y).diagonal() * table.size[y].square() / table.model.spare
        errors = (noise[:, None] * (along[seen] / values[seen, None]).sum(0)).sqrt()
        return torch.where(along[~seen].sum(0) > 1e-6 * along.sum(0), torch.inf, errors)

    @cached_property
    def alone(self) -> Tensor:
        """(du,) the share of each input that the state and the other inputs leave."""
        return own_share(self.table, self.table.within(self.plant.window))

    @cached_property
    def strays(self) -> bool:
        """Whether the log's own rows reject the fleet's weights for it."""
        table, columns, y = self.table, self.table.features, self.table.next_x
        own, root = table.solve(columns)
        gap = self.weights * table.size[columns] / table.size[y, None] - own
        squares = gap @ table.nothing.left[columns][:, columns] @ gap.T
        evidence = torch.linalg.solve(table.model.noise(y), squares).trace() * table.model.spare
        return bool(evidence > price(len(y) * root.shape[1], CHANCE))

    @cached_property
    def free(self) -> bool:
        """Whether the inputs move well apart from the state and each other."""
        return bool(own_share(self.table, self.table.x).min() > TIED and self.alone.min() > EXACTLY)

    @property
    def borrows(self) -> bool:
        """Under tight feedback, plants that differ look alike, and so mislead the fleet's prior."""
        return self.free and not self.strays

    def own(self, fit: Regression) -> tuple[Plant, Callable[[int], Tensor]]:
        """The plant that `fit` finds in this log alone, and draws of its error."""
        table, (dx, du), y = self.table, self.table.dims, self.table.next_x
        window = self._window(fit.used)
        # What each column in use adds to [state; u].
        places = torch.cat([table.within(window), table.u])
        onto = (fit.used[:, None] == places).double()
        ours = torch.cat([self.plant.window.within(window, dx, du), torch.arange(-du, 0)])
        onto[: len(self.slopes), ours] = self.slopes
        onto /= table.size[fit.used, None]
        weights, root = table.solve(fit.used)
        noise = table.size[y, None] * psd_root(fit.noise(y) / fit.spare)

        def errors(draws: int) -> Tensor:
            return noise @ normal(0, "plants", draws, dx, root.shape[1]) @ (root.T @ onto)

        return Plant(table.size[y, None] * weights @ onto, window, du, len(table.d)), errors

    def _window(self, used: Tensor) -> Window:
        """The shortest that holds the model's state and the columns `used`."""
        table, (dx, du) = self.table, self.table.dims
        longest, taken = table.longest, torch.isin(table.window, used)[dx:]
        widths = dx, du, dx + du
        parts = taken.split([n * width for n, width in zip(longest, widths, strict=True)])
        ends = [int(part.nonzero().max()) + 1 if part.any() else 0 for part in parts]
        needed = (-(-end // width) for end, width in zip(ends, widths, strict=True))
        return Window(*map(max, needed, self.plant.window))

    def fleet_errors(self, draws: int) -> Tensor:
        _, k, size, n = self.belief.heads.shape
        normals = normal(0, "plants", draws, k + size * n)
        return self.belief.errors(normals, self.slopes[None])[0]
