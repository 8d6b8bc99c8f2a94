"""The examples run and print what the docs show, the reference is current, and imports point one way."""

import ast
import dataclasses
import doctest
import importlib
import inspect
import pydoc
import re
from pathlib import Path

import pytest

import sparse_gears as sg
from docs.tools import examples, reference

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "sparse_gears"
LAYERS = [
    "cli",
    "plots",
    "gallery",
    "api",
    "driver",
    "io",
    "singularity",
    "gears",
    "verification",
    "bounds",
    "diagnosis",
    "spectrum",
    "core",
    "polynomials",
    "linalg",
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
    for example, printed in examples.run(page.read_text(encoding="utf-8"), page.name):
        if (shown := example["output"]) is not None:
            assert examples.agree(shown, printed), (
                f"{page.name} shows\n{shown}and its example prints\n{printed}"
                f"`python -m docs.tools.examples {page.relative_to(ROOT)}` renews it"
            )
    for picture in re.findall(r"\]\(pictures/([^)]+)\)", page.read_text(encoding="utf-8")):
        assert (tmp_path / picture).exists(), f"no example of {page.name} draws {picture}"


def test_changed_output_is_noticed():
    shown = "distance 1.25e-03, Newton\nwork  9 steps, 0.1 s\n"
    assert examples.agree(shown, "distance 1.26e-03, Newton\nwork  12 steps, 3 s\n")
    for old, new in ("1.25", "1.28"), ("e-03", "e-04"), ("Newton", "GEARS"), ("Newton", "Newton 2"):
        assert not examples.agree(shown, shown.replace(old, new))


def test_the_commands_examples_run(tmp_path, monkeypatch):
    from sparse_gears.cli import main

    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/command.md"
    exec(blocks(page, "python")[0], {})
    lines = re.findall(r"^sparse-gears ([^#\n]*)", "".join(blocks(page, "sh")), re.MULTILINE)
    assert [main(line.split()) for line in lines] == [0] * max(len(lines), 1)


def test_the_commands_page_lists_the_keys_of_a_result():
    page = (ROOT / "docs/command.md").read_text(encoding="utf-8")
    assert set(sg.nearest([[0, 1], [-1, 0]], 0).to_dict()) <= set(re.findall(r"`(\w+)`", page))


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in path.read_text(encoding="utf-8")], ids=module_name
)
def test_docstring_examples_run(path):
    outcome = doctest.testmod(importlib.import_module(module_name(path)))
    assert outcome.attempted > outcome.failed == 0


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"


def test_the_reference_is_current():
    is_current = reference.PAGE.read_text(encoding="utf-8") == reference.page()
    assert is_current, "a docstring has changed; run `python -m docs.tools.reference`"


def test_the_reference_has_everything_public():
    listed = {name.partition(".")[0] for names in reference.CHAPTERS.values() for name in names}
    assert set(sg.__all__) <= listed


def test_every_parameter_and_every_field_is_described():
    for name in (name for names in reference.CHAPTERS.values() for name in names):
        thing = reference.documented(name)
        if not (inspect.isfunction(thing) or dataclasses.is_dataclass(thing) or thing is sg.Step):
            continue
        parts = reference.sections(thing)
        described = {
            parameter.lstrip("*")
            for title in ("Parameters", "Other Parameters", "Attributes")
            for head, _ in reference.entries(parts.get(title, ""))
            for parameter in head.partition(" : ")[0].split(", ")
        }
        assert set(inspect.signature(thing).parameters) <= described, name
        assert inspect.isclass(thing) or "Returns" in parts, name


@pytest.mark.parametrize("name", ["Result", "Bound", "Verification", "Diagnosis"])
def test_help_describes_the_fields(name):
    shown = " ".join(pydoc.plain(pydoc.render_doc(getattr(sg, name))).replace("|", " ").split())
    for head, description in reference.entries(reference.sections(getattr(sg, name))["Attributes"]):
        assert f"{head} {description}" in shown


def imported_modules(path):
    """Each module of the package that the file imports, as its names below the package."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level and node.module:
            yield (*folder[: len(folder) - node.level + 1], *node.module.split("."))


def test_imports_point_down_the_layers():
    for path in SOURCES:
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        if not layer.startswith("__"):
            for module in imported_modules(path):
                assert LAYERS.index(module[0]) >= LAYERS.index(layer), f"{path} imports {module}"


@pytest.mark.parametrize(("method", "other"), [("newton", "kernel"), ("kernel", "newton")])
def test_a_method_knows_no_other_method(method, other):
    for path in (PACKAGE / "singularity" / method).rglob("*.py"):
        for module in imported_modules(path):
            assert module[0] != "gears", f"{path} imports {module}"
            assert module[:2] != ("singularity", other), f"{path} imports {module}"
