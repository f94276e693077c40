"""Imports go one way."""

import ast
from pathlib import Path

import pbkn

ORDER = ["common", "statespace", "data", "networks", "filters", "inference", "runtime"]


def imported(package):
    files = (Path(pbkn.__file__).parent / package).rglob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return {module.split(".")[1] for module in modules if module.startswith("pbkn.")}


def test_each_package_imports_only_those_before_it():
    for place, package in enumerate(ORDER):
        assert imported(package) <= set(ORDER[: place + 1]), package


def test_calibration_and_the_compiler_know_no_filter():
    assert imported("calibration") <= {"calibration", "common", "data"}
    assert imported("runtime/compiler") == {"runtime"}
