"""What keeps the package easy to find one's way in."""

import ast
import re
import subprocess
import sys
from collections import Counter

import pytest
from support import ROOT

import epibayes as eb

PACKAGE = ROOT / "epibayes"
ABOVE_MODELS = [
    path
    for folder in ("samplers", "fitting", "workflows", "cli")
    for path in (PACKAGE / folder).rglob("*.py")
]


def test_no_folder_has_more_than_16_source_files():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


def test_no_layer_above_the_models_tests_a_factorys_name():
    def names_a_factory(node):
        texts = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
        return any(text in eb.models.__all__ for text in texts)

    assert len(ABOVE_MODELS) > 50
    for path in ABOVE_MODELS:
        tree = ast.parse(path.read_text(encoding="utf-8"))
        compared = [node for node in ast.walk(tree) if isinstance(node, ast.Compare)]
        assert not any(map(names_a_factory, compared)), path
        imported = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert not [name for name in imported if name.startswith("epibayes.models._")], path


def test_the_architecture_page_imports_only_public_names():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    lines = re.findall(r"^from (epibayes\S*) import (.*)", page, re.M)
    assert {module for module, _ in lines} == {"epibayes.authoring"}
    assert {name for _, names in lines for name in names.split(", ")} <= {*eb.authoring.__all__}


def test_importing_the_package_imports_no_heavy_library():
    code = "import sys, epibayes.cli.main; print({'pandas', 'pymc'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.fixture(scope="module")
def revealed(tmp_path_factory):
    """Ask mypy for the type of every public name, as a user's editor would."""
    names = [*eb.__all__, *(f"models.{name}" for name in eb.models.__all__)]
    names += [f"authoring.{name}" for name in eb.authoring.__all__]
    script = tmp_path_factory.mktemp("typing") / "uses.py"
    lines = [f"reveal_type(eb.{name})" for name in names]
    script.write_text("\n".join(["import epibayes as eb", *lines, "eb.fti"]), encoding="utf-8")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", script]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    return dict(zip(names, re.findall(r'Revealed type is "(.*)"', said), strict=True)), said


def test_type_checkers_know_every_public_name(revealed):
    types, _ = revealed
    assert [name for name, kind in types.items() if kind == "Any"] == []
    assert re.search(r"target_accept: .*-> epibayes\.fitting\.result\.Fit$", types["fit"])
    assert "generation_interval:" in types["models.renewal"]


def test_type_checkers_catch_a_misspelt_name(revealed):
    assert 'has no attribute "fti"' in revealed[1]
