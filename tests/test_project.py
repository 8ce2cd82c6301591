"""The package's shape, and the code that users copy."""

import ast
import re
import runpy
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = "_base data features io model solve control sim fleets studies cli".split()  # noqa: SIM905


def test_imports_point_one_way():
    checked = 0
    for path in (ROOT / "torchfleet").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] not in LAYERS:
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
                base = base and resolve_name(base, ".".join(parts[:-1])) + "."
                for target in ((base + alias.name).split(".") for alias in node.names):
                    if target[0] == "torchfleet":  # a public name is for the top layer alone
                        layer = target[1] if target[1] in LAYERS else "cli"
                        assert LAYERS.index(layer) <= LAYERS.index(parts[1]), (path, target)
                        checked += 1
    assert checked > 100


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, torch; a = {*sys.modules}; import torchfleet; print(*{*sys.modules} - a)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    heavy = {"pandas", "matplotlib", "tqdm", "tyro", "tensorboard", "gymnasium", "scipy"}
    assert "torchfleet" in loaded.split() and not heavy & set(loaded.split())


EXAMPLES = {  # what the numbers that each one prints must show
    "dfw_loop": lambda loss, distance: loss < 0.021 and distance < 0.3,
    "control_loop": lambda before, after: after < 1.05 < before,
    "control_cost": lambda before, after: after < before,
    "feature_map": lambda linear, learned: learned < linear / 5,
    "free_runs": lambda before, after: after < 0.9 * before,
    "own_parts": lambda share, cost: share == 1 and cost < 1,
    "path_following": lambda first, later: later < 0.15 < first,
    "street": lambda thermostats, learned: learned < thermostats / 2,
    "swing_up": lambda *figures: figures[-1] >= 0.75,  # the share upright
    "mujoco_positions": lambda first, later: later < first,
    "mujoco_pendulum": lambda first, later: later < first,
}


@pytest.mark.parametrize("path", sorted((ROOT / "train").glob("*.py")), ids=lambda path: path.stem)
def test_the_training_loops_learn(path, tmp_path, monkeypatch, capsys):
    if "mujoco" in path.stem:
        pytest.importorskip("mujoco")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert EXAMPLES[path.stem](*map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out)))


def python_in(path):
    return re.findall(r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("path", list(filter(python_in, PAGES)), ids=lambda path: path.name)
def test_the_code_in_the_docs_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in python_in(path):
        exec(compile(block, path.name, "exec"), names)


def test_links_in_the_docs_lead_somewhere():
    for path in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", path.read_text(encoding="utf-8")):
            assert (path.parent / target).exists(), (path.name, target)
