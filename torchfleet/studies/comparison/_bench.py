"""Compare controllers on fleets, with paired seeds."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from ... import fleets as families
from ..._base._checks import whole_number
from ..._base._limits import MAX_AGENTS, MAX_STEPS
from ..._base._random import check_seed
from ...sim._fleet import Fleet
from ...sim._linear import LinearFleet
from .._runs import Outcome, new_run, progress
from ..population import _study
from ._controllers import Maker, maker
from ._report import report
from ._summary import compare
from ._trials import Case, Result, Trial, check_portable, play_all

CONTROLLERS = ("default", "independent", "ce", "thompson", "optimism", "oracle")
_QUICK_FLEETS = ("cartpole", "aircraft", "thermal", "laplacian")
_FLEETS = (*_QUICK_FLEETS, "large_transient", "motors", "random", "unrelated")
_AGENTS = 20
_POPULATION_STEPS = 50, 20_000  # a case keeps all its rows
_MOST_CONTROLLERS, _MOST_CASES, _MOST_SEEDS = 20, 64, 1000

Source = str | os.PathLike[str] | Fleet | Callable[[int, int], Fleet]


def bench(
    controllers: Sequence[str | Maker] | Mapping[str, str | Maker] = CONTROLLERS,
    fleets: Sequence[Source] | Mapping[str, Source] | None = None,
    *,
    agents: int | Sequence[int] | None = None,
    steps: int | None = None,
    seeds: int | None = None,
    seed: int = 0,
    quick: bool = False,
    jobs: int | None = 1,
    logdir: str | os.PathLike[str] = "logs",
    population: int | None = None,
) -> Outcome:
    """Run every controller on every fleet, in the same noise, and compare each with the first.

    A controller that diverges or raises is reported as failed, and the others go on.

    A seed draws the fleet, its noise and the controller's own choices. Costs, and ratios taken seed
    by seed, are geometric means with 95% Student intervals. The verdict is `better` or `worse` if
    the ratio's interval leaves out 1, and otherwise `unclear`. The plain mean and the worst agent
    of any seed show the tails that a geometric mean tames.

    The run's folder holds `bench.png`, a TensorBoard run for each fleet and controller,
    `settings.json`, and `summary.json` with every seed's cost. An interrupted run keeps the seeds
    that are complete.

    Args:
        controllers: names as on the command line, or functions from `(fleet, seed)` to an object
            with `act` and `observe`. A dict gives them labels.
        fleets: names in `torchfleet.fleets`, fleet files, fleets, or functions from
            `(agents, seed)` to a fleet. A dict gives them labels. By default the ideal linear ones.
        agents: one size or several; 20 by default. Of a file or a fleet, the first so many, or all.
        steps: of each run; 2,000 by default.
        seeds: how many, counted from `seed`; 10 by default.
        quick: makes the defaults four fleets, 1,000 steps and 4 seeds.
        jobs: how many processes work; None is one a core, at most 8. With more than one, call this
            under `if __name__ == "__main__":`, and pass only functions that can be imported.
        logdir: the folder in which the run's own folder is made.
        population: in place of `fleets`, so many random machines, one for each seed from `seed` on.
            Each agent is compared with its own K0. The defaults become `default`, `lqg` and `mpc`
            over 600 steps. A function gets only `K0`, `Q`, `R`, `input_limits`, `agents`, and
            `declared`, a dict of further keywords. Its `act` gets `disturbance=` and `mask=` if it
            names them; otherwise a lost reading is the last one again.
    """
    if population is not None:
        if quick or any(given is not None for given in (fleets, agents, seeds)):
            raise ValueError(
                "--population: expected no --fleets, --agents, --seeds or --quick beside it, as it "
                "draws its own cases"
            )
        seeds = whole_number("--population", population, 1, _MOST_SEEDS)
        steps = whole_number(
            "--steps", _study.STEPS if steps is None else steps, *_POPULATION_STEPS
        )
        controllers = _study.CONTROLLERS if controllers == CONTROLLERS else controllers
    steps = (1000 if quick else 2000) if steps is None else steps
    steps = whole_number("--steps", steps, 1, MAX_STEPS)
    seeds = (4 if quick else 10) if seeds is None else seeds
    seeds = whole_number("--seeds", seeds, 1, _MOST_SEEDS)
    numbers = list(range(check_seed(seed), check_seed(seed + seeds - 1) + 1))
    workers = min(os.cpu_count() or 1, 8) if jobs is None else whole_number("--jobs", jobs)
    players = _labelled("--controllers", controllers, _MOST_CONTROLLERS)
    for player in players.values():
        if isinstance(player, str):
            maker(player, steps)
        elif not callable(player):
            found = type(player).__name__
            raise ValueError(f"controllers: expected a function of (fleet, seed), found {found}")
    if population is not None:
        workers = min(workers, seeds)
        for name, player in players.items():
            if player in ("oracle", "paper"):
                raise ValueError(
                    f"--controllers: expected no {player}, as it needs a fleet's truth"
                )
            if workers > 1:
                check_portable(name, player)
        return _study.study(players, range(numbers[0], numbers[-1] + 1), steps, workers, logdir)
    if fleets is None:
        fleets = _QUICK_FLEETS if quick else _FLEETS
    sources, sizes = _labelled("--fleets", fleets, _MOST_CASES), _sizes(agents)
    whole_number("--fleets times --agents", len(sources) * max(1, len(sizes)), 1, _MOST_CASES)
    cases = [case for pair in sources.items() for case in _cases(*pair, sizes)]
    for case in cases:
        case.fleet(seed)
    trials = [Trial(c, p, steps, s) for s in numbers for c in cases for p in players.values()]
    workers = min(workers, len(trials))
    if workers > 1:
        for name, value in [*players.items(), *((case.name, case) for case in cases)]:
            check_portable(name, value)

    named = {"controllers": list(players), "fleets": list(sources), "agents": sizes or None}
    settings = {"steps": steps, "seeds": seeds, "seed": seed, "quick": quick, "jobs": jobs}
    folder = new_run(logdir, "bench", named | settings | {"logdir": logdir})
    results: list[Result] = []
    try:
        with closing(play_all(trials, workers)) as played:
            for result in progress(played, total=len(trials), unit="run", smoothing=0):
                results.append(result)
    except BaseException as error:
        if done := len(results) // (len(cases) * len(players)):
            _conclude(folder, cases, list(players), steps, numbers[:done], results)
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt(f"{done} of {seeds} seeds are in {folder}") from None
        raise
    return _conclude(folder, cases, list(players), steps, numbers, results)


def _conclude(
    folder: Path,
    cases: list[Case],
    names: list[str],
    steps: int,
    seeds: list[int],
    results: list[Result],
) -> Outcome:
    """`results` are in the order of seed, case and controller."""
    period, compared = len(cases) * len(names), []
    for index, case in enumerate(cases):
        first = index * len(names)
        found = {name: results[first + i :: period][: len(seeds)] for i, name in enumerate(names)}
        about = {"fleet": case.name, "agents": case.agents, "measure": results[first].measure}
        compared.append(about | {"controllers": compare(found)})
    return report(folder, steps, seeds, compared)


def _labelled(flag: str, given: Any, most: int) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = [(str(label), item) for label, item in given.items()]
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        pairs = [(_label(item), item) for item in (given if several else [given])]
    whole_number(f"{flag} (how many)", len(pairs), 1, most)
    labels = [label for label, _ in pairs]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"{flag}: expected distinct names, found {label!r} twice")
    return dict(pairs)


def _label(item: Any) -> str:
    if isinstance(item, str | os.PathLike):
        return os.fspath(item)
    return getattr(item, "__name__", type(item).__name__)


def _sizes(agents: int | Sequence[int] | None) -> list[int]:
    given = [] if agents is None else agents if isinstance(agents, Iterable) else [agents]
    return list(dict.fromkeys(whole_number("--agents", size, 1, MAX_AGENTS) for size in given))


def _cases(name: str, source: Any, sizes: list[int]) -> list[Case]:
    if isinstance(source, str) and source in families.__all__:
        source = getattr(families, source)
    elif isinstance(source, str | os.PathLike) and Path(source).suffix:
        source = LinearFleet.from_file(source)
    if isinstance(source, Fleet):
        for size in sizes:
            whole_number(f"--agents (of those in {name})", size, 1, source.agents)
        return [Case(name, size, source[:size]) for size in sizes or [source.agents]]
    if not callable(source):
        raise ValueError(
            f"--fleets: expected a .npz or .mat file or one of {', '.join(families.__all__)}, "
            f"found {source!r}"
        )
    return [Case(name, size, source) for size in sizes or [_AGENTS]]
