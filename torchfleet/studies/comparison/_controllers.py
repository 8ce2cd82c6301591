"""The controllers that `bench` knows by name, and how it finds a user's own."""

import importlib
import os
import re
import sys
import zlib
from collections.abc import Callable
from functools import partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import Tensor

from ..._base._checks import real_number
from ...control import DecayingSchedule, OptimisticLaw, ThompsonLaw
from ...control._adaptive import AdaptiveLQG, AdaptiveLQR
from ...control._mpc import AdaptiveMPC
from ...sim._fleet import Fleet
from .._oracle import oracle

Maker = Callable[[Any, int], Any]  # from a fleet and a seed to a controller

_BASELINES: dict[str, Callable[..., dict[str, Any]]] = {
    "ce": lambda *setting: {"schedule": DecayingSchedule(*setting)},
    "thompson": lambda *setting: {"law": ThompsonLaw(*setting), "schedule": DecayingSchedule(0)},
    "optimism": lambda *setting: {"law": OptimisticLaw(*setting), "schedule": DecayingSchedule(0)},
}
_OURS = {"default": "", "independent": "-alone", "lqg": "-lqg", "lqg-alone": "-lqg-alone"}
_NAMES = (*_OURS, "mpc", *_BASELINES, "oracle", "paper", "K0")
_BASELINE = re.compile(rf"({'|'.join(_BASELINES)})((?:-lqg)?(?:-alone)?)(?:=(.*))?")


def maker(name: str, steps: int) -> Maker:
    """What builds the controller of this name, for a run of `steps` steps."""
    if name in _OURS:
        return partial(_adaptive, _OURS[name], dict)
    if match := _BASELINE.fullmatch(name):
        kind, variant, text = match.groups()
        setting = () if text is None else (_number(name, text),)
        return partial(_adaptive, variant, lambda: _BASELINES[kind](*setting) | {"guard": False})
    if name == "mpc":
        return lambda fleet, seed: _build(AdaptiveMPC, fleet, seed)
    if name == "oracle":
        return lambda fleet, seed: oracle(fleet, seed, **_options(fleet))
    if name == "paper":
        return partial(_paper, steps)
    if name == "K0":
        return lambda fleet, seed: _Fixed(fleet.K0)
    if ":" in name:
        return _imported(name)
    raise ValueError(
        f"--controllers: expected module:name, file.py:name or one of {', '.join(_NAMES)}, "
        f"found {name!r}"
    )


def _number(name: str, text: str) -> float:
    try:
        return real_number(name, float(text))
    except ValueError:
        raise ValueError(
            f"--controllers: expected a number of at least 0 after =, found {name!r}"
        ) from None


def _options(fleet: Fleet) -> dict[str, Any]:
    declared = getattr(fleet, "declared", {})  # a case of the population has these
    return {"input_limits": fleet.input_limits, "solver": "doubling"} | declared


def _adaptive(variant: str, parts: Callable[[], dict[str, Any]], fleet: Fleet, seed: int) -> Any:
    kind = AdaptiveLQG if "-lqg" in variant else AdaptiveLQR
    make: Callable[..., Any] = kind.independent if "-alone" in variant else kind
    return _build(make, fleet, seed, **parts())


def _build(make: Callable[..., Any], fleet: Fleet, seed: int, **parts: Any) -> Any:
    options = _options(fleet) | parts
    return make(fleet.K0, fleet.Q, fleet.R, seed=seed, agents=fleet.agents, **options)


def _paper(steps: int, fleet: Fleet, seed: int) -> AdaptiveLQR:
    if fleet.phi is None:
        raise ValueError("fleet: expected one with a true basis, whose rank `paper` is told")
    problem = fleet.K0, fleet.Q, fleet.R, fleet.phi.shape[1], max(2, steps)
    return AdaptiveLQR.paper(*problem, seed=seed, **_options(fleet))


class _Fixed:
    def __init__(self, K: Tensor) -> None:
        self.K = K

    def act(self, x: Tensor) -> Tensor:
        return (self.K @ x[..., None])[..., 0]

    def observe(self, x: Tensor, u: Tensor, x_next: Tensor) -> None:
        """It learns nothing."""


def _imported(name: str) -> Maker:
    source, _, attribute = name.rpartition(":")
    try:
        found = getattr(_module(source), attribute)
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise ValueError(
            f"--controllers: expected a function at {name!r}, found {type(error).__name__}: {error}"
        ) from error
    if not callable(found):
        raise ValueError(
            f"--controllers: expected a function of (fleet, seed) at {name!r}, "
            f"found {type(found).__name__}"
        )
    return found


def _module(source: str) -> ModuleType:
    """As under `python`, a file sees its neighbours, and a module may be in the working folder."""
    path = Path(source).resolve() if source.endswith(".py") else None
    folder = os.getcwd() if path is None else str(path.parent)
    if folder not in sys.path:
        sys.path.append(folder)
    if path is None:
        return importlib.import_module(source)
    # Its own name might be that of another module. An edited file is loaded anew.
    name = f"_bench_{zlib.crc32(os.fsencode(path) + path.read_bytes()):08x}"
    if name not in sys.modules:
        spec = spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
