import ast
import re
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import networkx as nx
import public_api
import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent


def test_the_public_api_is_as_listed():
    current, listed = public_api.listing(), public_api.FILE.read_text().splitlines()
    assert [line for line in listed if not public_api.is_kept(line, current)] == []
    assert [line for line in current if line not in listed] == []


def test_only_optional_arguments_may_join_a_listed_signature():
    listed = "f(a, b=g(1, 2), *, c=1)"
    assert public_api.is_kept(listed, ["f(a, b=g(1, 2), d=0, *, e=0, c=1)"])
    assert public_api.is_kept(listed, ["f(a=None, b=g(1, 2), *, c=1)"])
    assert not public_api.is_kept(listed, ["f(a, b, *, c=1)"])
    for changed in ("f(a, d=0, b=g(1, 2), *, c=1)", "f(a, b=g(1, 3), *, c=1)", "f(a, b=g(1, 2), *, c=1, e)", "g(a)"):
        assert not public_api.is_kept(listed, [changed])


def test_the_import_is_light_and_changes_nothing():
    code = """
import gc, logging, random, sys, torch
def state():
    return torch.get_rng_state().tolist(), random.getstate(), torch.get_num_threads(), logging.root.handlers[:]
before = state(), gc.isenabled(), gc.get_freeze_count()
import torchgossip
assert (state(), gc.isenabled(), gc.get_freeze_count()) == before
heavy = "hydra", "tensorboard", "torchvision", "sklearn", "matplotlib", "pandas"
print([name for name in heavy if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_there_is_no_import_cycle():
    files = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "torchgossip").rglob("*.py")}
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    modules, parts = nx.DiGraph(), nx.DiGraph()
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchgossip"):
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                modules.add_edges_from((name, member if member in files else node.module) for member in members)
    for pair in modules.edges:
        source, target = (".".join(name.split(".")[:2]) for name in pair)
        if source != target:
            parts.add_edge(source, target)
    assert modules.number_of_edges() > 100
    assert list(nx.simple_cycles(modules)) == list(nx.simple_cycles(parts)) == []


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "torchgossip").rglob("*.py")]
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_only_the_command_line_needs_hydra_and_a_terminal():
    needs = [p for p in (ROOT / "torchgossip").rglob("*.py") if re.search(r"(import|from) (hydra|rich)", p.read_text())]
    assert {path.parent.name for path in needs} == {"cli"}


def private_uses(root):
    """Where a module or an attribute with a leading underscore is used outside the folder that defines it."""
    trees = {path: ast.parse(path.read_text()) for path in root.rglob("*.py")}
    defined = {}
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) or isinstance(getattr(node, "ctx", None), ast.Store):
                name = getattr(node, "name", None) or getattr(node, "attr", None) or getattr(node, "id", None)
                defined.setdefault(name, set()).add(path.parent)

    def is_private(name):
        return name.startswith("_") and not name.startswith("__")

    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                if node.attr in defined and path.parent not in defined[node.attr]:
                    yield f"{path.name}: {node.attr}"
            elif isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    parts = ".".join(filter(None, [getattr(node, "module", None), alias.name])).split(".")
                    for i, part in enumerate(parts if parts[0] == root.name else ()):
                        owner = root.parent.joinpath(*parts[:i])
                        if is_private(part) and path.parent != (owner if owner.is_dir() else owner.parent):
                            yield f"{path.name}: {part}"


def test_an_underscore_keeps_a_name_in_its_folder(tmp_path):
    assert list(private_uses(ROOT / "torchgossip")) == []
    for name, code in {"a/_own.py": "def _step(): ...", "b/nosy.py": "from p.a import _own\n_own._step()"}.items():
        (tmp_path / "p" / name).parent.mkdir(parents=True)
        (tmp_path / "p" / name).write_text(code)
    assert list(private_uses(tmp_path / "p")) == ["nosy.py: _own", "nosy.py: _step"]


def test_a_wheel_holds_every_file(tmp_path):
    for name in ("torchgossip", "conf"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    wanted = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))).namelist()
    assert {name.replace("torchgossip/conf/", "conf/") for name in names if "dist-info" not in name} == wanted
