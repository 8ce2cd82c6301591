"""Write a fleet's linear models and gains for NumPy and MATLAB. `Evaluation.write` lists them."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base._files import write_atomically

VERSION = 1


def write_gains(
    folder: Path,
    per_agent: Mapping[str, np.ndarray],
    common: Mapping[str, np.ndarray | float],
    texts: Mapping[str, Sequence[str]],
) -> None:
    """Write gains.npz and gains.mat, in which the agents' axis of `per_agent` comes last."""
    import scipy.io

    shared: dict[str, Any] = {"format_version": VERSION, **common}
    first: dict[str, Any] = {k: np.asarray(value) for k, value in {**per_agent, **texts}.items()}
    last = {name: np.moveaxis(value, 0, -1) for name, value in per_agent.items()}
    cells = {name: np.array(value, dtype=object) for name, value in texts.items()}
    npz, mat = io.BytesIO(), io.BytesIO()
    np.savez(npz, **shared, **first)
    scipy.io.savemat(mat, shared | last | cells)
    write_atomically(folder / "gains.npz", npz.getvalue())
    write_atomically(folder / "gains.mat", mat.getvalue())
