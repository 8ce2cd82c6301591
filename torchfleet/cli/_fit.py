"""`torchfleet fit`: learn one basis from log files, and say how well it predicts."""

import sys
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Annotated, Literal

import tyro

from .. import evaluate
from .._base._checks import real_number, whole_number
from ..io.logs._options import LogOptions, TimeUnit, column_names
from ..io.logs._read import read_each_log
from ..io.logs._report import printable
from ..model._maps import FeatureName
from ..studies._runs import new_run
from ..studies.evaluation._evaluate import MAX_HORIZON
from ..studies.evaluation._report import report


@dataclass(frozen=True)
class Fit:
    """Learn one shared basis from logs, and compare it with simple models on held-out rows."""

    logs: Annotated[
        tuple[str, ...], tyro.conf.Positional, tyro.conf.arg(metavar="LOG_OR_FOLDER...")
    ]
    """Files, folders or patterns: text tables, .ulg, .bag, .mcap, .parquet, .mat or .xlsx. Each
    file is one agent, unless --agent or --join says otherwise."""
    states: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME...")]
    """The columns that make up the state: names, topic.field, name[0], or positions from 1."""
    inputs: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME...")]
    """The columns that make up the input."""
    disturbances: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME...")] = ()
    """The columns that act on the plant but cannot be steered, such as outdoor temperature."""
    time: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """The time column, which shows gaps and the sample rate. Topics need none."""
    agent: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """A column that says which machine a row is from."""
    join: Annotated[str | None, tyro.conf.arg(metavar="REGEX")] = None
    """Files whose paths give the same match are one agent, merged by time."""
    angles: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME...")] = ()
    """The states and inputs that wrap, in radians or degrees."""
    missing: Annotated[tuple[float, ...], tyro.conf.arg(metavar="VALUE...")] = ()
    """Values that stand for no reading."""
    screen: bool = True
    """Look for fillers, frozen stretches, and several machines in one table."""
    rank: Annotated[int | None, tyro.conf.arg(metavar="N")] = None
    """The rank of the basis. By default it is found."""
    features: FeatureName = "affine"
    """What the next state is linear in."""
    horizon: Annotated[int, tyro.conf.arg(metavar="N")] = 10
    """The steps in a held-out block, and so in the many-step error."""
    fit_horizon: Annotated[int, tyro.conf.arg(metavar="N")] = 1
    """Fit free runs of this many steps, for a model that is to simulate."""
    state_cost: Annotated[tuple[float, ...], tyro.conf.arg(metavar="WEIGHT...")] = ()
    """The diagonal of Q, or one weight for all states. Either cost turns on the gains files."""
    input_cost: Annotated[tuple[float, ...], tyro.conf.arg(metavar="WEIGHT...")] = ()
    """The diagonal of R, or one weight for all inputs."""
    period: Annotated[float | None, tyro.conf.arg(metavar="SECONDS")] = None
    """Resample every log to this period."""
    delays: Annotated[int | Literal["auto"], tyro.conf.arg(metavar="N|auto")] = 0
    """Add this many past states and inputs to the state, for dead time, noisy sensors or logs
    with no velocities. `auto` finds the number."""
    feedthrough: Literal["no", "yes", "auto"] = "no"
    """Whether a row's input acts on that row's own state."""
    jitter: Annotated[float, tyro.conf.arg(metavar="SHARE")] = 0.5
    """The share of the period by which a step may be longer or shorter."""
    separator: Annotated[str | None, tyro.conf.arg(metavar="CHARACTER")] = None
    """What stands between cells, or the word tab. This and the next five override a guess."""
    decimal: Annotated[Literal[".", ","] | None, tyro.conf.arg(metavar="MARK")] = None
    """The decimal mark: a point or a comma."""
    encoding: Annotated[str | None, tyro.conf.arg(metavar="NAME")] = None
    """The text encoding, such as cp1252."""
    header_line: Annotated[int | None, tyro.conf.arg(metavar="N")] = None
    """The line with the column names, counting from 1."""
    time_unit: Annotated[TimeUnit | None, tyro.conf.arg(metavar="{d,s,ms,us,ns}")] = None
    """The unit of a time column of numbers."""
    time_format: Annotated[str | None, tyro.conf.arg(metavar="PATTERN")] = None
    """The strptime pattern of a time column of date-times."""
    seed: Annotated[int, tyro.conf.arg(metavar="N")] = 0
    """Fixes random and trained features."""
    logdir: Path = Path("logs")
    """The folder in which the run's own folder is made."""


def run(settings: Fit) -> str:
    """Read, fit, judge, and only then make the run's folder."""
    options = _log_options(settings)
    whole_number("--horizon", settings.horizon, 1, MAX_HORIZON)
    whole_number("--fit-horizon", settings.fit_horizon, 1, MAX_HORIZON)
    whole_number("--seed", settings.seed, 0)
    if settings.rank is not None:
        whole_number("--rank", settings.rank)
    Q = _weights("--state-cost", settings.state_cost, len(options.states), positive=False)
    R = _weights("--input-cost", settings.input_cost, len(options.inputs), positive=True)

    print("Reading logs", file=sys.stderr)
    logs = read_each_log(settings.logs, options)
    print("Fitting", file=sys.stderr)
    names = "rank", "delays", "fit_horizon", "period", "seed"
    keywords = {name: getattr(settings, name) for name in names}
    keywords["feedthrough"] = {"no": False, "yes": True, "auto": "auto"}[settings.feedthrough]
    found = evaluate(logs, settings.features, settings.horizon, Q, R, **keywords)
    folder = new_run(settings.logdir, "fit", asdict(settings))
    found.write(folder)
    return f"{report(found.summary, full=False)}\n\nWritten to {printable(str(folder))}"


def _log_options(settings: Fit) -> LogOptions:
    given = {field.name: getattr(settings, field.name) for field in fields(LogOptions)}
    given["states"] = column_names("--states", settings.states)
    given["inputs"] = column_names("--inputs", settings.inputs)
    given["disturbances"] = column_names("--disturbances", settings.disturbances)
    given["angles"] = column_names("--angles", settings.angles)
    if settings.delays == "auto" or settings.feedthrough != "no":  # `evaluate` finds and adds them
        given["delays"] = 0
    if settings.separator in ("tab", "\\t"):
        given["separator"] = "\t"
    return LogOptions(**given)


def _weights(flag: str, given: tuple[float, ...], count: int, positive: bool) -> list[float] | None:
    if len(given) not in (0, 1, count):
        raise ValueError(
            f"{flag}: expected one number, or one for each of {count} columns, found {len(given)}"
        )
    weights = [real_number(flag, weight, positive) for weight in given]
    return weights * (count // len(weights)) if weights else None
