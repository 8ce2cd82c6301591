"""`torchfleet bench`: compare controllers on fleets, with paired seeds."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import tyro

from ..studies.comparison._bench import CONTROLLERS, bench


def _takes(what: str) -> Any:
    return tyro.conf.arg(metavar=what)


@dataclass(frozen=True)
class Bench:
    """Run every controller on every fleet, in the same noise, and compare each with the first."""

    controllers: Annotated[tuple[str, ...], _takes("NAME ...")] = CONTROLLERS
    """default, independent, lqg, lqg-alone, mpc, oracle, paper, K0; the baselines ce, thompson and
    optimism, each also as in ce-lqg, ce-alone or ce=0.5; or your own function of (fleet, seed), as
    module:name or file.py:name."""
    fleets: Annotated[tuple[str, ...] | None, _takes("NAME ...")] = None
    """Names in torchfleet.fleets, or .npz or .mat files. By default the ideal linear fleets."""
    agents: Annotated[tuple[int, ...] | None, _takes("N ...")] = None
    """One size or several; 20 by default. Of a file's agents, the first N, or all by default."""
    steps: Annotated[int | None, _takes("N")] = None
    """Of each run; 2,000 by default."""
    seeds: Annotated[int | None, _takes("N")] = None
    """How many; 10 by default."""
    seed: int = 0
    """The first of them."""
    quick: Annotated[bool, tyro.conf.FlagCreatePairsOff] = False
    """About two minutes: the defaults become four fleets, 1,000 steps and 4 seeds."""
    jobs: Annotated[int | None, _takes("N")] = None
    """How many processes work. By default one a core, at most 8."""
    logdir: Path = Path("logs")
    """The folder in which the run's own folder is made."""
    population: Annotated[int | None, _takes("N")] = None
    """In place of fleets, N random machines, one a seed. Each agent of default, lqg and mpc is
    compared with its own K0, over 600 steps."""


def run(settings: Bench) -> str:
    return str(bench(**asdict(settings)))
