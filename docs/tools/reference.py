"""Write docs/api.md from the public docstrings: `python -m docs.tools.reference`.

Docstrings are in NumPy's style. Their examples are left to `help`, since the other pages have their own.
"""

import inspect
import re
import textwrap
from operator import attrgetter
from pathlib import Path
from typing import Any

import sparse_gears as sg

PAGE = Path(__file__).parents[1] / "api.md"
CHAPTERS = {
    "Diagnosing": ["diagnose", "Diagnosis", "minimal_indices", "system_pencil"],
    "Solving": ["nearest", "distance_to_singularity", "distance_curve"],
    "Results": ["Result", "load_result", "Step"],
    "Lower bounds": ["lower_bound", "bound_details", "Bound"],
    "Verifying": ["verify", "Verification"],
    "Files": ["load", "to_disk", "convert"],
    "Solver research": ["half_step_problem", "HalfStepProblem", "wedge_operator"],
    "Plots": [f"plots.{name}" for name in sg.plots.__all__],
    "Test problems": [f"gallery.{name}" for name in sg.gallery.__all__],
    "Errors and warnings": ["InputError", "MemoryLimitError", "InputWarning", "ConvergenceWarning"],
}
_FURTHER_READING = {
    "Diagnosing": "[Is it singular?](diagnosis.md)",
    "Solving": "[Distance to singularity](singularity.md)",
    "Results": "[Saved results](results.md)",
    "Lower bounds": "[Lower bounds](bounds.md)",
    "Files": "[Input files](files.md)",
    "Solver research": "[Solver research](solver-research.md)",
}
_OUTCOMES = "Returns", "Raises", "Warns"
_WIDTH = 100  # of a signature


def documented(name: str) -> Any:
    return attrgetter(name)(sg)


def sections(thing: Any) -> dict[str, str]:
    """The text under each underlined heading of its docstring, and under "" what comes before the first."""
    opening, *rest = re.split(r"^(\S.*)\n-{3,}\n", inspect.cleandoc(thing.__doc__), flags=re.MULTILINE)
    return {title: text.strip() for title, text in zip(["", *rest[::2]], [opening, *rest[1::2]], strict=True)}


def entries(text: str) -> list[tuple[str, str]]:
    """Each unindented line of a section, with the indented description under it."""
    pairs = re.findall(r"^(\S.*)((?:\n +.*)*)", text, re.MULTILINE)
    return [(head, " ".join(description.split())) for head, description in pairs]


def page() -> str:
    overview = sections(sg)
    parts = [
        "# API reference",
        "<!-- Made from the docstrings by `python -m docs.tools.reference`. Edit those, not this page. -->",
        overview.pop("").partition("\n\n>>>")[0],
        " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in CHAPTERS),
    ]
    for title, text in overview.items():
        parts += [f"## {title}", text]
    for title, names in CHAPTERS.items():
        parts += [f"## {title}", f"See {_FURTHER_READING[title]}" if title in _FURTHER_READING else ""]
        for name in names:
            parts += _article(name, documented(name))
    return "\n\n".join(filter(None, parts)) + "\n"


def _article(name: str, thing: Any) -> list[str]:
    described = sections(thing)
    parts = [f"### `{name}`"]
    if inspect.isfunction(thing):
        returned = entries(described["Returns"])
        parts.append(f"```text\n{_signature(name, thing)} -> {returned[0][0]}\n```")
    elif issubclass(thing, BaseException):
        parts.append(f"A {' and a '.join(f'`{base.__name__}`' for base in thing.__bases__)}.")
    for title, text in described.items():
        if title == "Other Parameters":
            parts += ["#### Keywords", _listed(text)]
        elif title == "Parameters":
            parts.append(_listed(text))
        elif title == "Attributes":
            parts.append("\n".join([_listed(text), *_members(thing)]))
        elif title in _OUTCOMES:
            parts += [f"**{title}** `{head}`: {words}" for head, words in entries(text) if words]
        elif title != "Examples":
            parts.append(text)
    return parts


def _signature(name: str, function: Any) -> str:
    """Without the annotations, whose text depends on the versions of Python and NumPy."""
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])
    return textwrap.fill(f"{name}{bare}", _WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def _listed(text: str) -> str:
    lines = []
    for head, description in entries(text):
        names, _, kind = head.partition(" : ")
        kind = kind.removesuffix("optional").removesuffix(", ")  # the signature shows that
        lines.append(_item(", ".join(f"`{name}`" for name in names.split(", ")), kind, description))
    return "\n".join(lines)


def _item(names: str, kind: str, description: str) -> str:
    return f"- {names}{f' ({kind})' if kind else ''}{f': {description}' if description else ''}"


def _members(cls: type) -> list[str]:
    """The public properties and methods."""
    lines = []
    for name, member in vars(cls).items():
        if name.startswith("_") or not (inspect.isfunction(member) or isinstance(member, property)):
            continue
        call = f"({', '.join(list(inspect.signature(member).parameters)[1:])})" if callable(member) else ""
        lines.append(_item(f"`{name}{call}`", "", " ".join(sections(member)[""].split())))
    return lines


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
