"""MkDocs hooks, by which pages that are written for GitHub also make the site."""

import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
MODULES = ["", ".features", ".fleets", ".control", ".studies"]
RESULTS = [
    "sim._run.Run",
    "studies.evaluation._evaluate.Evaluation",
    "io.logs._report.LogReport",
    "studies._diagnose.Diagnosis",
    "solve._riccati.LQRSolution",
]
EXAMPLES = "# Examples\n\nThese are the scripts in `train/`.\n"
MATH = re.compile(
    r"^```math\n(?P<block>.*?)^```|^```.*?^```|`[^`]*`|\$(?P<inline>[^\s$][^$\n]*)(?<! )\$",
    re.M | re.S,
)


def on_files(files, config):
    """Add the README, the scripts in train/, and the reference."""
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8"), "examples.md": EXAMPLES}
    for path in sorted(ROOT.glob("train/*.py")):
        pages["examples.md"] += f"\n## {path.stem}\n\n```python\n{path.read_text('utf-8')}```\n"

    package = griffe.load("torchfleet", search_paths=[ROOT])
    for suffix in MODULES:
        module = package[suffix[1:]] if suffix else package
        names = [module[str(name)] for name in module.exports]
        pages[f"reference/{module.path}.md"] = reference(
            module.path, module.docstring.value, [n.path for n in names if not n.is_module]
        )
    pages["reference/results.md"] = reference(
        "Returned objects", "What the functions return.", [f"torchfleet.{name}" for name in RESULTS]
    )

    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def reference(title, summary, paths):
    return "\n\n".join([f"# {title}", summary, *(f"::: {path}" for path in paths)])


def on_page_markdown(markdown, **_):
    """Point links that leave docs/ at the pages above, and typeset GitHub's math as MathML."""
    markdown = markdown.replace("](docs/", "](").replace("](../README.md", "](index.md")
    markdown = re.sub(r"\]\((?:\.\./)?train/(\w+)\.py\)", r"](examples.md#\1)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?train/?\)", "](examples.md)", markdown)
    return MATH.sub(typeset, markdown)


def typeset(match):
    if match["block"]:
        return f"<div class='equation'>{convert(match['block'], display='block')}</div>"
    return f"<span>{convert(match['inline'])}</span>" if match["inline"] else match[0]
