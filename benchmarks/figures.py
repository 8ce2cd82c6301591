"""Measure the figures of the docs again, and write them in place: `make figures`.

A section is a function in `sections/` that returns a Markdown table. The table replaces what
stands between `<!-- figures: NAME -->` and `<!-- end -->`, in the README or a page of docs/.
"""

import argparse
import os
import re
import time
from pathlib import Path

import torch

from . import sections
from .sections import ROOT, Section

MARKED = re.compile(r"(<!-- figures: ([\w-]+) -->).*?(<!-- end -->)", re.S)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def write(texts: dict[str, str], paths: list[Path]) -> None:
    """Put each text between the markers of its name: a table as a block, and a phrase in line."""

    def filled(match: re.Match[str]) -> str:
        if (text := texts.get(match[2])) is None:
            return match[0]
        gap = "\n\n" * ("\n" in text)
        return gap.join([match[1], text, match[3]])

    for path in paths:
        old = path.read_text("utf-8")
        if (new := MARKED.sub(filled, old)) != old:
            path.write_text(new, "utf-8")


def measure(section: Section) -> dict[str, str]:
    """The text for each of the section's markers; none if its data are not at hand."""
    folders = []
    if section.data:
        if not os.path.isdir(folder := os.environ.get(section.data, "")):
            print(f"Skipped: set {section.data} to the data's folder, as docs/figures.md says.")
            return {}
        folders.append(Path(folder))
    found = section.function(*folders)
    return dict(zip(section.markers, found if section.headline else [found], strict=True))


def main(arguments: list[str] | None = None) -> None:
    known = sections.load()
    choices = {name: [name] for name in known}
    for name, section in known.items():
        if section.file not in known:
            choices.setdefault(section.file, []).append(name)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"sections, or their files: {' '.join(choices)}")
    parser.add_argument("--smoke", action="store_true", help="run at tiny sizes, and write nothing")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.names if name not in choices]:
        parser.error(f"expected any of {', '.join(choices)}, found {', '.join(unknown)}")

    sections.smoke = given.smoke
    for name in dict.fromkeys(each for key in given.names or known for each in choices[key]):
        print(f"\n## {name}", flush=True)
        start = time.perf_counter()
        if texts := measure(known[name]):
            print(*texts.values(), f"({time.perf_counter() - start:.0f} s)", sep="\n", flush=True)
        if not given.smoke:
            write(texts, pages())


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
