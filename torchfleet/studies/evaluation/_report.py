"""Show the summary of `torchfleet fit` as text, and in TensorBoard."""

import re
import textwrap
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...io.logs._report import printable
from .._runs import events, table
from ._errors import LONG_RUN

LABELS = {
    "shared": "shared basis",
    "each_alone": "each log alone",
    "one_for_all": "one model for all",
    "no_change": "no change",
}
_DOUBTED = 3  # logs under one cause on the terminal
_LISTED = 10  # logs in one list on the terminal
_INDENTS: dict[str, Any] = {"initial_indent": "  ", "subsequent_indent": "  "}
_FLAG = re.compile(r"--([a-z-]+)(?: (auto|yes|poly3|\d+)\b)?")
_OF_READ_LOGS = {"angles", "missing", "disturbances", "period", "time"}


def _in_python(advice: str) -> str:
    """`advice` with the keywords of `evaluate` and `read_logs` in place of flags."""

    def keyword(flag: re.Match[str]) -> str:
        name, value = flag[1].replace("-", "_"), flag[2]
        if value is None:
            return f"{name}= of read_logs" if name in _OF_READ_LOGS else f"{name}="
        return f"{name}={value if value.isdigit() else True if value == 'yes' else repr(value)}"

    return _FLAG.sub(keyword, advice).replace("report.txt", '.summary["logs"]')


def report(summary: dict[str, Any], full: bool, python: bool = False) -> str:
    """The text for the terminal, or with `full` the same for every log.

    Its advice names the command's flags and files, or with `python` keywords and attributes.
    """
    say = _in_python if python else str
    logs = summary["logs"]
    shown = len(logs) if full else _LISTED
    sections = [_opening(summary, say), say(_overall(summary))]
    if len(logs) <= shown:
        sections.append(_per_log(summary, "one_step"))
    if full:
        sections += [_per_log(summary, reach) for reach in ("many_steps", "free_run")]

    def listing(title: str, describe: Callable[[dict[str, Any]], str | None]) -> None:
        lines = [printable(f"  {log['name']}: {text}") for log in logs if (text := describe(log))]
        more = [say(f"  and {len(lines) - shown:,} more, in report.txt")] * (len(lines) > shown)
        if lines:
            sections.append("\n".join([f"{title}:", *lines[:shown], *more]))

    listing("Logs that fit the basis badly", lambda log: log["misfit"])
    if not any(log["misfit"] for log in logs):
        sections.append("No log fits the basis badly.")
    sections.append(_excitation(summary))
    if full:
        listing("Unexcited inputs by log", lambda log: _pairs(log["unexcited"]))
        listing("Dropped transitions by log", lambda log: _pairs(log["dropped"]))
    listing("Notes on the files", lambda log: "; ".join(log["notes"]))
    listing(
        "Logs with no gain", lambda log: "none stabilises its model" * (log["gain_ok"] is False)
    )
    sections += _verdicts(logs, shown if full else _DOUBTED, say)
    return "\n\n".join(sections)


def write_events(folder: Path, summary: dict[str, Any]) -> None:
    """Errors against the log's number, the overall ones at step 0, and the full report."""
    with events(folder) as writer:
        writer.add_scalar("rank", summary["rank"], 0)
        for reach, methods in summary["errors"].items():
            for method, errors in methods.items():
                if errors["all_rows"] is not None:
                    writer.add_scalar(f"{reach}/{method}", errors["all_rows"], 0)
                for number, log in enumerate(summary["logs"]):
                    if (error := log[reach][method]) is not None:
                        writer.add_scalar(f"{reach}_by_log/{method}", error, number)
        # Indented, it is a block of code, in which names are neither Markdown nor HTML.
        writer.add_text("report", textwrap.indent(report(summary, full=True), "    "), 0)


def _opening(summary: dict[str, Any], say: Callable[[str], str]) -> str:
    logs = summary["logs"]
    rate = f" at {1 / summary['period']:.4g} Hz" if summary["period"] else ""
    dropped = sum((Counter(log["dropped"]) for log in logs), Counter())
    rank = f"Rank {summary['rank']}, {'found' if summary['rank_found'] else 'as given'}"
    if summary["evaluated_rank"] != summary["rank"]:
        rank += f" ({summary['evaluated_rank']} without the held-out rows)"
    lines = [
        f"{len(logs):,} log{'s' * (len(logs) > 1)}{rate}: {summary['transitions']:,} transitions, "
        f"{summary['held_out']:,} of them held out. {rank}."
    ]
    if names := summary["disturbances"]:
        lines.append(printable(f"Disturbances, which no gain steers: {', '.join(names)}."))
    if delays := summary["delays"]:
        lines.append(f"The state holds {delays} past step{'s' * (delays > 1)}.")
    if summary["feedthrough"]:
        lines.append(
            "An input acts within its own row, so a model's input is that of the next row."
        )
    if summary["fit_horizon"] > 1:
        runs = f"free runs of {summary['fit_horizon']} steps"
        lines.append(f"The shared basis is fitted to {runs}, and the other models to single steps.")
    if dropped:
        lines.append(f"Dropped transitions: {_pairs(dropped)}.")
    if summary["period"] is None:
        lines.append(say("Without --time, gaps and differences in sample rate go unseen."))
    return "\n".join(lines)


def _overall(summary: dict[str, Any]) -> str:
    many = f"{summary['horizon']} steps"
    header = ["model", "1 step", "median log", many, "median log", "free run", "median log"]
    rows = [
        [label, *(_number(e) for by in summary["errors"].values() for e in by[method].values())]
        for method, label in LABELS.items()
    ]
    text = f"Held-out RMS error, in standard deviations of each state:\n{table(header, rows)}"
    if summary["errors"]["many_steps"]["shared"]["all_rows"] is None:
        text += f"\nNo log has {many} held out in a row; try a smaller --horizon."
    text += f"\nA free run goes through a log on its inputs alone, for up to {LONG_RUN:,} steps."
    if count := sum(log["diverges"] for log in summary["logs"]):
        text += (
            f"\nThe shared model diverges there, in {count:,} of {len(summary['logs']):,} logs "
            "(on their inputs forwards or backwards)."
        )
        if any(log["diverges"] and log["trusted"] for log in summary["logs"]):
            text += "\nSo it should, where feedback held an unstable plant."
    return text


def _per_log(summary: dict[str, Any], reach: str) -> str:
    ahead = {"one_step": "1 step ahead", "many_steps": f"{summary['horizon']} steps ahead"}
    title = ahead.get(reach, "in a free run")
    rows = [
        [f"{number} {printable(log['name'])}", *(_number(log[reach][m]) for m in LABELS)]
        for number, log in enumerate(summary["logs"])
    ]
    return f"By log, {title}:\n{table(['log', *LABELS.values()], rows)}"


def _excitation(summary: dict[str, Any]) -> str:
    lines = ["Every input is excited in every log."]
    if inputs := _unexcited(summary, summary["inputs"]):
        lines = ["Inputs never excited, so that those logs cannot show what they do:", *inputs]
    if disturbances := _unexcited(summary, summary["disturbances"]):
        lines += ["Disturbances whose effect some logs cannot show, which no verdict counts:"]
    return "\n".join(lines + disturbances)


def _unexcited(summary: dict[str, Any], names: list[str]) -> list[str]:
    lines = []
    for name in names:
        causes = Counter(
            log["unexcited"][name] for log in summary["logs"] if name in log["unexcited"]
        )
        if causes:
            where = " and ".join(f"{cause} in {count:,}" for cause, count in causes.items())
            lines.append(printable(f"  {name}: {where} of {len(summary['logs']):,} logs"))
    return lines


def _verdicts(logs: list[dict[str, Any]], shown: int, say: Callable[[str], str]) -> list[str]:
    """The count, and then a paragraph for each cause, the commonest first."""
    causes = Counter(log["cause"] for log in logs if not log["trusted"])
    trusted = len(logs) - causes.total()
    sections = [f"Trusted: {trusted:,} of {len(logs):,} log{'s' * (len(logs) > 1)}."]
    for cause, count in causes.most_common():
        doubted = [log for log in logs if log["cause"] == cause]
        lines = [f"Not trusted, {count:,} log{'s' * (count > 1)}: {cause}."]
        lines += [printable(f"  {log['name']}: {log['sign']}") for log in doubted[:shown]]
        lines += [say(f"  and {count - shown:,} more, in report.txt")] * (count > shown)
        remedy = say(f"Remedy: {doubted[0]['remedy']}")
        lines += textwrap.wrap(remedy, 96, break_on_hyphens=False, **_INDENTS)
        sections.append("\n".join(lines))
    return sections


def _pairs(mapping: dict[str, Any]) -> str:
    return ", ".join(f"{key}: {value}" for key, value in mapping.items())


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:#.3g}"
