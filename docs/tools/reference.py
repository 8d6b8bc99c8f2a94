"""Write docs/api.md from the public docstrings: `python -m docs.tools.reference`.

Docstrings are in NumPy's style. The fields of a dataclass are described by the strings under them.
"""

import ast
import inspect
import re
import textwrap
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from typing import Any

import sparse_gears as sg

PAGE = Path(__file__).parents[1] / "api.md"
CHAPTERS = {
    "Diagnosing": ["diagnose", "Diagnosis"],
    "Solving": ["nearest", "distance_to_singularity", "distance_curve"],
    "Results": ["Result", "load_result"],
    "Steps": ["Step"],
    "Lower bounds": ["lower_bound", "bound_details", "Bound"],
    "Verifying": ["verify", "Verification"],
    "Files": ["load", "to_disk", "convert"],
    "Solver research": ["half_step_problem", "HalfStepProblem", "wedge_operator"],
    "Plots": [f"plots.{name}" for name in sg.plots.__all__],
    "Test problems": [f"gallery.{name}" for name in sg.gallery.__all__],
    "Errors and warnings": ["InputError", "MemoryLimitError", "InputWarning", "ConvergenceWarning"],
}
_FURTHER_READING = {
    "The input": "See also [input files](files.md) and [inputs larger than memory](large-inputs.md).",
    "Memory": "Other pages give the need of [reading](files.md#limits), of "
    "[forming K](large-inputs.md#no-room-for-a-copy), of [Newton's method](newton.md#limits) and of "
    "[the kernel route](kernel-route.md#limits).",
    "Solving": "The [tutorial](tutorial.md) shows these at work. [The method](method.md) explains `nearest`, "
    "and [distance to singularity](singularity.md) the two questions and the choice of route.",
    "Diagnosing": "[Is it singular?](diagnosis.md) says how to read the answer.",
    "Results": "[Saved results](results.md) describes the files.",
    "Lower bounds": "[Lower bounds](bounds.md) has the inequalities.",
    "Files": "[Input files](files.md) describes the formats.",
    "Solver research": "[Solver research](solver-research.md) explains the half-step's problem.",
}
_LISTS = "Parameters", "Other Parameters", "Attributes", "Returns", "Raises", "Warns", "See Also"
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
        _prose(overview.pop("")),
        _index(),
    ]
    for title, text in overview.items():
        parts += [f"## {title}", _prose(text), _FURTHER_READING.get(title, "")]
    for title, names in CHAPTERS.items():
        parts += [f"## {title}", _FURTHER_READING.get(title, "")]
        for name in names:
            parts += _article(name, documented(name))
    return "\n\n".join(filter(None, parts)) + "\n"


def _index() -> str:
    rows = ["| topic | names |", "| --- | --- |"]
    for title, names in CHAPTERS.items():
        links = (f"[`{name}`](#{name.lower().replace('.', '')})" for name in names)
        rows.append(f"| {title} | {', '.join(links)} |")
    return "\n".join(rows)


def _article(name: str, thing: Any) -> list[str]:
    parts = [f"### `{name}`"]
    if inspect.isfunction(thing):
        parts.append(f"```text\n{_signature(name, thing)}\n```")
    elif issubclass(thing, BaseException):
        parts.append(f"A subclass of {' and '.join(f'`{base.__name__}`' for base in thing.__bases__)}.")
    for title, text in sections(thing).items():
        if title == "Other Parameters":
            parts.append("#### Keywords")
        elif title:
            parts.append(f"**{title}**")
        parts.append(_listed(title, text) if title in _LISTS else _prose(text))
    if inspect.isclass(thing) and (members := _members(thing)):
        parts += ["**Members**", "\n".join(members)]
    return parts


def _signature(name: str, function: Any) -> str:
    """Without the annotations, whose text depends on the versions of Python and NumPy."""
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])
    return textwrap.fill(f"{name}{bare}", _WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def _listed(title: str, text: str) -> str:
    items = entries(text)
    if title == "Returns" and not any(description for _, description in items):
        return _prose(text)
    lines = []
    for head, description in items:
        names, _, kind = head.partition(" : ")
        if title == "See Also":
            kind, description = "", f"{kind} {description}".strip()
        shown = f"`{names}`" if title == "Returns" else ", ".join(f"`{name}`" for name in names.split(", "))
        lines.append(_item(shown, kind, description))
    return "\n".join(lines)


def _item(names: str, kind: str, description: str) -> str:
    return f"- {names}{f' ({kind})' if kind else ''}{f': {description}' if description else ''}"


def _members(cls: type) -> list[str]:
    """The public fields, properties and methods. A field's string is found only in the source."""
    (definition,) = ast.parse(inspect.getsource(cls)).body
    lines, listed = [], sections(cls).get("Attributes", "")
    for node, following in pairwise([*definition.body, None]):
        if isinstance(node, ast.AnnAssign):
            name, kind = node.target.id, f"`{ast.unparse(node.annotation)}`"
            text = following.value.value if isinstance(following, ast.Expr) else ""
        elif isinstance(node, ast.FunctionDef):
            name, kind, text = node.name, "", ast.get_docstring(node) or ""
            if not node.decorator_list:
                name += f"({', '.join(argument.arg for argument in node.args.args[1:])})"
        else:
            continue
        if not name.startswith("_") and not re.search(rf"^(\w+, )*{re.escape(name)}\b", listed, re.MULTILINE):
            before_sections = re.split(r"\n.*\n *-{3,}\n", text)[0]
            lines.append(_item(f"`{name}`", kind, " ".join(before_sections.split())))
    return lines


def _prose(text: str) -> str:
    """The text as it is, with its examples fenced."""
    return re.sub(r"^>>> .*(?:\n.+)*", lambda match: f"```pycon\n{match[0]}\n```", text, flags=re.MULTILINE)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
