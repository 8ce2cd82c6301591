"""Random streams that depend on a seed, a purpose and a position, and on nothing else."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ._checks import whole_number

TILE_STEPS = 64
_TILE_AGENTS = 512


def check_seed(seed: int) -> int:
    return whole_number("seed", seed, 0, 2**64 - 1)


def _seeds(seed: int, purpose: str, *position: int) -> np.random.SeedSequence:
    key = (zlib.crc32(purpose.encode()), *position)
    return np.random.SeedSequence(check_seed(seed), spawn_key=key)


def _torch_seed(seed: int, purpose: str, *position: int) -> int:
    return int(_seeds(seed, purpose, *position).generate_state(1)[0])


def generator(seed: int, purpose: str, *position: int) -> np.random.Generator:
    """Equal seeds give independent streams for different purposes or positions."""
    return np.random.Generator(np.random.SFC64(_seeds(seed, purpose, *position)))


def normal(seed: int, purpose: str, *shape: int, position: int = 0) -> Tensor:
    """Standard normals of `shape`, in float64."""
    return torch.from_numpy(generator(seed, purpose, position).standard_normal(shape))


@contextmanager
def seeded_torch(seed: int, purpose: str) -> Iterator[None]:
    """For a user's code that draws from torch's global generator, which is put back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(_torch_seed(seed, purpose))
        yield


class NoiseStream:
    """Standard normals for each agent and step.

    They are drawn in fixed tiles, so an agent's noise is the same whatever the block size, the
    fleet's size or its sharding, and a resumed run needs no generator state.
    """

    def __init__(self, seed: int, purpose: str, agents: int, width: int, first: int = 0) -> None:
        self._seed, self._purpose = check_seed(seed), purpose
        self._agents, self._width, self._first = agents, width, first
        self._tiles: dict[int, Tensor] = {}
        self._steps: tuple[int, tuple[Tensor, ...]] = -1, ()

    def at(self, step: int) -> Tensor:
        """(H, width, 1) for one step, in float64."""
        index, offset = divmod(step, TILE_STEPS)
        if self._steps[0] != index:
            tile = self.take(step - offset, TILE_STEPS)
            self._steps = index, tile.transpose(0, 1)[..., None].double().contiguous().unbind(0)
        return self._steps[1][offset]

    def take(self, step: int, steps: int) -> Tensor:
        """(H, steps, width) from `step` on. They are float32, which is much quicker to draw."""
        index, offset = divmod(step, TILE_STEPS)
        if offset + steps <= TILE_STEPS and index in self._tiles:
            return self._tiles[index][:, offset : offset + steps]
        wanted = range(index, (step + steps - 1) // TILE_STEPS + 1)
        self._tiles = {i: self._tiles[i] for i in wanted if i in self._tiles}
        self._tiles |= {i: self._draw(i) for i in wanted if i not in self._tiles}
        tiles = [self._tiles[i] for i in wanted]
        return (tiles[0] if len(tiles) == 1 else torch.cat(tiles, 1))[:, offset : offset + steps]

    def _draw(self, index: int) -> Tensor:
        start = self._first - self._first % _TILE_AGENTS
        end = self._first + self._agents
        tile = torch.empty(end - start, TILE_STEPS, self._width, dtype=torch.float32, device="cpu")
        for agent in range(start, end, _TILE_AGENTS):
            seed = _torch_seed(self._seed, self._purpose, index, agent)
            source = torch.Generator().manual_seed(seed)  # twice as fast as NumPy's
            tile[agent - start : agent - start + _TILE_AGENTS].normal_(generator=source)
        return tile[self._first - start :]
