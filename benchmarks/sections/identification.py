"""Models of measured data. docs/figures.md gives each method, and where the data are."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import torch
from torch import Tensor

from torchfleet import SharedDynamics, Transitions, fit, read_logs
from torchfleet.features import Affine

from . import section, size, table

Predictor = Callable[[Tensor, Tensor], Tensor]
Log = tuple[np.ndarray, np.ndarray]
AUTO = {"delays": "auto", "feedthrough": "auto"}


def rows_of(data: Transitions) -> list[Tensor]:
    return [part[data.mask][None] for part in (data.x, data.u, data.x_next)]


def least_squares(x: Tensor, u: Tensor, x_next: Tensor) -> Predictor:
    weights = torch.linalg.pinv(Affine()(x, u)) @ x_next
    return lambda x, u: Affine()(x, u) @ weights


def ten_row_errors(known: Transitions, new: Transitions) -> dict[str, list[float]]:
    """Each new log's one-step RMS error, in standard deviations of the known logs."""
    scale, pooled = rows_of(known)[0][0].std(0), least_squares(*rows_of(known))
    model = fit(known, features=Affine())
    methods: dict[str, Callable[..., Predictor]] = {
        "No change": lambda *_: lambda x, u: x,
        "Its own ten rows": least_squares,
        "One model for all": lambda *_: pooled,
        "`fit` and `adapt`": lambda *rows: model.adapt(Transitions(*rows)),
    }
    errors: dict[str, list[float]] = {name: [] for name in methods}
    for log in range(len(new)):
        rows = rows_of(new[log])
        shown = torch.zeros(rows[0].shape[1], dtype=torch.bool)
        shown[np.linspace(0, len(shown) - 1, 10).round().astype(int)] = True
        x, u, x_next = (part[:, ~shown] for part in rows)
        for name, adapt in methods.items():
            predict = adapt(*(part[:, shown] for part in rows))
            errors[name].append(rms((predict(x, u) - x_next) / scale))
    return errors


@section(headline=True, data="DART")
def cars(folder: Path) -> tuple[str, str]:
    columns = ["vel encoder", "W (IMU)"], ["throttle", "steering"], "elapsed time sensors"
    data = read_logs(folder, *columns)
    folds = [torch.arange(len(data)) % 4 == fold for fold in range(size(4, 1))]
    found = [ten_row_errors(data[~fold], data[fold]) for fold in folds]
    errors = {name: f"{np.median(sum((f[name] for f in found), [])):.3f}" for name in found[0]}
    _, own, _, ours = errors.values()
    headline = f"{ours}, against {own} from those rows alone"
    return table(["Model", "Error"], errors.items()), headline


def transitions(logs: Sequence[Log]) -> Transitions:
    return Transitions.from_trajectories([x for x, _ in logs], [u[:-1] for _, u in logs])


@torch.no_grad()
def misses(model: SharedDynamics, x: np.ndarray, u: np.ndarray) -> Tensor:
    """(H, T - 50, dx) of free runs from the first 50 rows; infinite where they diverge."""
    run = model.simulate(x[:, :50], u) - torch.as_tensor(x)
    return run[:, 50:].nan_to_num(torch.inf, torch.inf, torch.inf)


def rms(errors: Tensor) -> float:
    return errors.square().mean().sqrt().item()


@section(headline=True, data="TANKS")
def tanks(folder: Path) -> tuple[str, str]:
    record = pd.read_csv(folder / "dataBenchmark.csv")
    x, u, new_x, new_u = (record[[n]].to_numpy(copy=True) for n in ("yEst", "uEst", "yVal", "uVal"))
    maps = size(("affine", "poly2", "poly3", "fourier", "mlp"), ("affine", "fourier"))

    def error(name: str, horizon: int) -> str:
        model = fit(transitions([(x, u)]), features=name, horizon=horizon, **AUTO)
        found = rms(misses(model, new_x[None], new_u[None]))
        return f"{found:.2f}" if found < 100 else "diverges"

    rows = [[horizon, *(error(name, horizon) for name in maps)] for horizon in (1, size(100, 2))]
    headline = f"{rows[1][1 + maps.index('fourier')]} with `fourier`, against {rows[0][1]} for ARX"
    return table(["Horizon", *(f"`{name}`" for name in maps)], rows), headline


def sixty_steps(model: SharedDynamics, logs: Sequence[Log]) -> float:
    """The median log's RMS error in mV, over each whole run of 60 steps from row 100 on."""
    ends = torch.tensor([len(x) for x, _ in logs])
    padded = (np.stack([np.resize(log[i], (max(ends), 1)) for log in logs]) for i in (0, 1))
    (x, u), starts = padded, range(100, max(ends) - 59, 60)
    runs = [misses(model, x[:, at - 50 : at + 60], u[:, at - 50 : at + 60]) for at in starts]
    whole = torch.tensor(starts) + 60 <= ends[:, None]
    squares = torch.where(whole, torch.stack(runs, 1).square().mean((2, 3)), 0)
    return 1000 * (squares.sum(1) / whole.sum(1)).sqrt().median().item()


@section(data="CELLS")
def cells(folder: Path) -> str:
    files = (folder / f"Exp25_R{number}.mat" for number in range(1, 5))
    runs = (scipy.io.loadmat(f, simplify_cells=True)["rw_data"][: size(None, 2)] for f in files)
    *known, new = ([(run["V"][:, None], run["I"][:, None]) for run in cell] for cell in runs)
    rows = []
    for name, horizon in (("affine", 1), ("affine", size(60, 2)), ("poly3", size(60, 2))):
        model = fit(transitions(sum(known, [])), features=name, horizon=horizon, **AUTO)
        error = sixty_steps(model.adapt(transitions(new)[:, :100]), new)
        rows.append([f"`{name}`", horizon, model.delays, error])
    return table(["Features", "Horizon", "Delays found", "Error, mV"], rows)
