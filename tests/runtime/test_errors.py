import importlib
import pickle
import pkgutil
import shlex
import tomllib
from pathlib import Path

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
