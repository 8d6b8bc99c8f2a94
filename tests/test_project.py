"""The examples in the docs and docstrings run, and imports point one way."""

import ast
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import sparse_gears as sg

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "sparse_gears"
LAYERS = [
    "cli",
    "plots",
    "gallery",
    "api",
    "files",
    "solvers",
    "coefficients",
    "operators",
    "arithmetic",
    "runtime",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted(PACKAGE.rglob("*.py"))


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


def test_the_commands_examples_run(tmp_path, monkeypatch):
    from sparse_gears.cli import main

    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/command.md"
    exec(blocks(page, "python")[0], {})
    lines = re.findall(r"^sparse-gears ([^#\n]*)", "".join(blocks(page, "sh")), re.MULTILINE)
    assert [main(line.split()) for line in lines] == [0] * max(len(lines), 1)


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in path.read_text(encoding="utf-8")], ids=module_name
)
def test_docstring_examples_run(path):
    outcome = doctest.testmod(importlib.import_module(module_name(path)))
    assert outcome.attempted > outcome.failed == 0


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [
        *sg.__all__,
        *inspect.signature(sg.nearest).parameters,
        *sg.Result.__annotations__,
        *sg.Step._fields,
    ]
    assert [name for name in names if not re.search(rf"`{name}\b", reference)] == []
    assert all(getattr(sg, name) for name in sg.__all__)


def test_imports_point_down_the_layers():
    for path in SOURCES:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] not in LAYERS:
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert LAYERS.index(node.module.split(".")[0]) >= LAYERS.index(parts[0]), (
                    f"{path}: {node.module}"
                )
