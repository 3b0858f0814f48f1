import ast
from pathlib import Path

import sklearn_pigp

LAYERS = """_base _autodiff priors kernels _operators _data _parameters _gp _solvers _problems
_inference _results _fitting _estimators plotting datasets"""
ROOT = Path(sklearn_pigp.__file__).parent


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.level, (node.module or "").split(".")[0]
        elif isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")[0]) for alias in node.names)


def test_imports_run_one_way_and_one_module_loads_tensorflow():
    order, loaders = LAYERS.split(), set()
    for file in ROOT.glob("*/*.py"):
        for level, name in imports(file):
            if level == 2:
                assert order.index(name) < order.index(file.parent.name), file
                assert file.parent.name != "_inference" or name == "_base", file
            elif level == 0 and name.startswith("tensorflow"):
                loaders.add(file.name)
    assert loaders == {"tfp_nuts.py"}
