"""Run a controller on a simulated fleet, and log its regret to TensorBoard."""

import os
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from ... import fleets
from ..._base._files import write_atomically
from ..._base._group import Group, fleet_sum, is_first
from ...model._maps import FeatureName
from ...model._storage import save
from ...sim._linear import LinearFleet
from ...sim._simulate import Simulation
from .._diagnose import diagnose
from .._runs import Outcome, events, new_run, progress
from ._checkpoints import Checkpoints, deferred_interrupts, exclusive
from ._processes import from_first, processes, shard, whole_model
from ._report import report, summarise
from ._settings import Controller, Settings, make_controller, make_fleet, resumed


def train(
    fleet: str | os.PathLike[str] | None = None,
    controller: Controller | None = None,
    *,
    baseline: Controller | None = None,
    agents: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
    rank: int | None = None,
    features: FeatureName | None = None,
    logdir: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float | None = None,
    resume: str | os.PathLike[str] | None = None,
) -> Outcome | None:
    """Do what `torchfleet train` does with the flags of these names.

    Each run makes a new folder under `logdir`, and a `baseline` has a subfolder of its own:

    - TensorBoard events, against the time step: `regret/mean`, `regret/agent_0`,
      `excess_cost/mean`, `excess_cost/agent_0`, `cost/mean`, `subspace_distance`, `rank` and
      `agents_on_K0`; and the supervisor's `mode/…`, `on_K0/…` and `cost_ratio/mean`. The distance
      is 1 while the rank in use is below the true one, so it stays there on a fleet that is only
      nearly low-rank, such as `aircraft`.
    - `train.png` and `summary.json`: the same curves.
    - `settings.json`, and `fleet.npz` or `fleet.mat`: the flags, and a copy of a fleet file.
    - `checkpoint.pt`: written every `checkpoint_seconds`, on Ctrl-C or SIGTERM, and at the end.
    - `model.pt`: the last model.

    A resumed run writes its events again, so that TensorBoard shows one curve.

    None stands for the flag's default or, with `resume`, for the value that the run began with.
    Under `torchrun` every process calls this, and all but the first get None.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    if isinstance(fleet, os.PathLike):
        given["fleet"] = os.fspath(fleet)
    if resume is None:
        return _run(Settings(**given))
    return _run(resumed(Path(resume), given | {"resume": Path(resume)}))


def _run(settings: Settings) -> Outcome | None:
    folder = settings.resume
    with processes() as group, ExitStack() as stack:
        whole = make_fleet(settings)
        fleet = shard(whole, group)
        names = [settings.controller, *([settings.baseline] if settings.baseline else [])]
        controllers = {name: make_controller(name, settings, fleet, group) for name in names}
        if folder is None:
            folder = Path(from_first(group, lambda: str(_new_folder(settings))))
        if is_first(group):
            stack.enter_context(exclusive(folder))
            print(f"{folder}: {whole!r}", file=sys.stderr)
            if isinstance(whole, LinearFleet) and whole.phi is not None:
                print(diagnose(whole), file=sys.stderr)
        summaries: dict[str, Any] = {}
        for name, controller in controllers.items():
            place = folder if name == settings.controller else folder / name
            simulation = Simulation(fleet, controller, settings.steps, settings.seed)
            _play(simulation, name, place, folder, settings.checkpoint_seconds, group)
            summaries[name] = summarise(simulation, group)
            if controller.model is not None:
                model = whole_model(controller.model, group)
                if is_first(group):
                    save(model, place / "model.pt")
        return report(folder, settings, whole, summaries) if is_first(group) else None


def _play(
    simulation: Simulation, name: str, place: Path, folder: Path, seconds: float, group: Group
) -> None:
    """Run to the end from the last checkpoint in `place`, if it has one."""
    checkpoints = Checkpoints(place, group)
    checkpoints.restore(simulation)
    with ExitStack() as stack:
        interrupted = stack.enter_context(deferred_interrupts())
        if is_first(group):
            # A killed writer loses its last events, so write the whole curve again.
            for old in place.glob("events.out.tfevents.*"):
                old.unlink()
            again = 0 if simulation.time else None
            simulation.writer = stack.enter_context(events(place, purge_step=again))
            for index in range(len(simulation.figures)):
                simulation.log(index)
        shown = {"desc": name, "unit": "step", "total": simulation.steps}
        bar = stack.enter_context(progress(None, is_first(group), initial=simulation.time, **shown))
        saved_at = time.monotonic()
        while not simulation.done:
            records = len(simulation.figures)
            simulation.advance()
            bar.update(simulation.time - bar.n)
            if group is not None and len(simulation.figures) == records:
                continue  # processes are at the same step only when figures are taken
            wishes = torch.tensor([interrupted(), time.monotonic() - saved_at >= seconds])
            stop, due = fleet_sum(group, wishes.double()).tolist()
            if stop or due or simulation.done:
                checkpoints.save(simulation)
                saved_at = time.monotonic()
            if stop:
                raise KeyboardInterrupt(
                    f"Saved at step {simulation.time}; go on with --resume {folder}"
                )


def _new_folder(settings: Settings) -> Path:
    ours = settings.fleet in fleets.__all__
    name = f"{settings.fleet if ours else 'file'}-{settings.controller}"
    folder = new_run(settings.logdir, name, asdict(settings))
    if not ours:  # so that the run can be resumed whatever becomes of the file
        source = Path(settings.fleet)
        write_atomically(folder / f"fleet{source.suffix}", source.read_bytes())
    return folder
