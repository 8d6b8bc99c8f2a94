import importlib
import io
import pickle
import pkgutil
import shlex
import tomllib
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import pytest

import sparse_gears as sg
from sparse_gears.runtime.errors import EXTRAS, MissingExtraError


def test_every_error_and_warning_survives_the_way_to_another_process():
    importlib.import_module("distributed")  # which changes how errors are pickled
    names = [found.name for found in pkgutil.walk_packages(sg.__path__, "sparse_gears.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    classes = {
        item
        for module in modules
        for item in vars(module).values()
        if isinstance(item, type) and issubclass(item, BaseException) and item.__module__ == module.__name__
    }
    assert {sg.InputError, sg.InputWarning, MissingExtraError} < classes
    for kind in classes:
        error = kind("plotting", "Matplotlib", "plot") if kind is MissingExtraError else kind("the cause")
        error.add_note("a note")
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), copy.__notes__) == (kind, str(error), ["a note"])


def test_a_missing_extra_names_what_the_extra_installs():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    declared = project["project"]["optional-dependencies"]
    assert declared.keys() - EXTRAS.keys() == {"test", "dev"}
    for extra in EXTRAS:
        command = str(MissingExtraError("this", "that", extra)).partition("run ")[2]
        assert shlex.split(command) == ["pip", "install", *declared[extra]]


@pytest.mark.parametrize(
    ("encoding", "shown"), [("cp1252", "P(lambda)"), ("ascii", "\\u03a9"), ("utf-8", "Ω")]
)
def test_every_report_prints_in_any_encoding(encoding, shown):
    P = [[[1, 1], [1, 1]], [[1, 0], [0, 2]]]
    found = sg.diagnose(P)
    found.at_zero.variable_group_labels = [["Ω", "b"]]
    result = replace(sg.nearest(P, 0, structure="skew"), stop_reason="‖P − S‖ ± 1")
    reports = found, result, sg.verify(P, result), sg.bound_details(P, 0), sg.InputError("A − λE is 2×3")
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        print(*reports, flush=True)
    assert shown in stream.buffer.getvalue().decode(encoding)
