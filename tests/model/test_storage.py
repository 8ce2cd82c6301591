import errno
import os

import numpy as np
import pytest
import torch
from reference import low_rank
from torch import nn

from torchfleet import SharedDynamics, fit, load, save
from torchfleet.features import MLP, Affine, Polynomial, RandomFourier

DATA = low_rank()[0]


class Own(nn.Module):
    def __init__(self, bend=torch.tanh):
        super().__init__()
        self.layer, self.bend = nn.Linear(3, 2), bend

    def forward(self, x, u):
        return torch.cat([x, u, self.bend(self.layer(x))], -1)


@pytest.fixture
def path(tmp_path):
    save(SharedDynamics(3, 2, 2, 12), tmp_path / "model.pt")
    return tmp_path / "model.pt"


@pytest.mark.parametrize(
    "features",
    [
        None,
        Affine(),
        Polynomial(np.int64(2)),
        RandomFourier(3, 2, 4, 2.0, 7),
        MLP(3, 2, 2, [4], seed=3),
    ],
)
def test_a_model_comes_back_with_its_map_and_spread(path, features):
    model = fit(DATA, features=None if features is None else features.requires_grad_(False))
    save(model, path)
    loaded = load(path)
    assert torch.equal(loaded(DATA.x, DATA.u), model(DATA.x, DATA.u))
    assert torch.equal(loaded.adapt(DATA[:3, :2]).weights(), model.adapt(DATA[:3, :2]).weights())
    assert torch.load(path, weights_only=True)["version"] == 3


def test_a_map_of_one_s_own_is_passed_in(path):
    model = SharedDynamics(3, 2, 2, 12, Own()).to(torch.float32)
    save(model, path)
    assert torch.equal(load(path, Own())(DATA.x, DATA.u), model(DATA.x, DATA.u))
    with pytest.raises(ValueError, match="an instance of your Own"):
        load(path)
    with pytest.raises(ValueError, match="does not compute what the saved map did"):
        load(path, Own(torch.sin))


def test_truncated_damaged_foreign_and_newer_files_are_refused(path):
    whole, content = path.read_bytes(), torch.load(path, weights_only=True)
    at = whole.index(content["state"]["phi"].numpy().tobytes()[:16])
    for broken in (
        b"",
        whole[:100],
        whole[:-1],
        b"x,u\n1,2\n",
        whole[:at] + b"?" + whole[at + 1 :],
    ):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="model.pt: expected a torchfleet model"):
            load(path)
    for other, message in [
        (nn.Linear(1, 1), "of another kind"),
        ({"weight": torch.ones(1)}, "something else"),
        (content | {"version": 4}, "version 4.*upgrade"),
        (content | {"sizes": {}}, "damaged"),
    ]:
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            load(path)


def test_a_full_disk_leaves_the_earlier_file_whole(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="cannot write .*model.pt: No space left"):
        save(SharedDynamics(3, 2, 1, 1), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
