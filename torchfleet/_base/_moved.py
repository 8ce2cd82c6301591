"""Where classes went that earlier releases named in pickles, as in `torch.save(model)`."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module that is gone, and the modules that hold its classes now. One that still exists is never
# looked up here, so it must import whatever has left it.
MOVED = {
    "control._bayesian": ["control.learners._bayesian"],
    "control._follower": ["_base._moved"],
    "control._load": ["control._disturbance"],
    "control._turn": ["_base._moved"],
    "control.safeguards._form": ["_base._moved"],
    "control.safeguards._guard": ["_base._moved"],
    "control.safeguards._watchdog": ["_base._moved"],
    "control._exploration": ["control.schedules._balanced"],
    "control._gate": ["control.safeguards._gate"],
    "control._riccati": ["solve._riccati"],
    "data._group": ["_base._group"],
    "data._log_report": ["io.logs._report"],
    "data._random": ["_base._random"],
    "model._family": ["model.bayes._family"],
    "model._posterior": ["model.bayes._posterior"],
    "model._tape": ["_base._moved"],
    "model._whitening": ["model.bayes._whitening"],
    "sim._diagnose": ["studies._diagnose"],
}


class _Dropped:
    """Stands in for what is no longer kept, until its owner's `__setstate__` has read it."""

    def __new__(cls, *arguments: Any) -> "_Dropped":
        return super().__new__(cls)


Tape = Shares = Follower = Turn = FormTest = CostGuard = Watchdog = _Dropped


class _Finder(MetaPathFinder, Loader):
    """Makes an old module when a pickle asks for it, so that nothing is imported before."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "torchfleet" and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.partition(".")[2]]:
            found = vars(import_module(f"torchfleet.{home}"))
            vars(module).update({k: v for k, v in found.items() if isinstance(v, type)})


sys.meta_path.append(_Finder())
