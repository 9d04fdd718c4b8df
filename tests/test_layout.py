"""The rules of docs/architecture.md that import-linter cannot hold."""

import ast
from collections import Counter, defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pymc_metamix"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
}


def test_folders_are_small_and_file_names_distinct():
    assert max(Counter(path.parent for path in TREES).values()) <= 16
    names = Counter(path.name for path in TREES)
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_the_package_imports_itself_only_at_the_top_of_a_file():
    hidden = [
        f"{path}:{node.lineno}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_metamix")
        if node not in tree.body and path != Path("__init__.py")
    ]
    assert hidden == []


def test_no_room_uses_anothers_underscored_names():
    defined, used = defaultdict(set), set()
    for path, tree in TREES.items():
        room = path.parts[0]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name].add(room)
            elif isinstance(node, ast.alias):
                used.add((room, node.name))
            elif isinstance(node, ast.Name | ast.Attribute):
                name = node.id if isinstance(node, ast.Name) else node.attr
                if isinstance(node.ctx, ast.Store):
                    defined[name].add(room)
                elif isinstance(node, ast.Attribute):
                    used.add((room, name))
    private = {(room, name) for room, name in used if name[0] == "_" and name[1] != "_"}
    assert {
        (room, name) for room, name in private if room not in defined.get(name, [room])
    } == set()
