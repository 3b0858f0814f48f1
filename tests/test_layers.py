import ast
from pathlib import Path

import sklearn_pigp

LAYERS = """_base _autodiff _inference priors kernels _operators _data _parameters _gp _solvers
_ode _problems _results _fitting _estimators plotting datasets"""
ROOT = Path(sklearn_pigp.__file__).parent


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.level, (node.module or "").split(".")[0]
        elif isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")[0]) for alias in node.names)


def test_results_and_displays_see_a_method_only_through_its_interface():
    shared = [*ROOT.glob("_results/*.py"), *ROOT.glob("plotting/*.py")]
    shared += [ROOT / "_estimators/base.py", ROOT / "_fitting/sampling.py"]
    allowed = {"_problems", "_problems.interface", "_problems.queries"}
    for file in shared:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert node.module.split(".")[0] not in ("_gp", "_solvers", "_ode"), file
                assert not node.module.startswith("_problems") or node.module in allowed, file


def test_imports_run_one_way_and_one_module_loads_tensorflow():
    order, loaders = LAYERS.split(), set()
    for file in ROOT.glob("*/**/*.py"):
        layer, *inner = file.relative_to(ROOT).parts
        for level, name in imports(file):
            if level == 1 + len(inner):
                assert order.index(name) < order.index(layer), file
                assert layer != "_inference" or name == "_base", file
            elif level == 0 and name.startswith("tensorflow"):
                loaders.add(file.name)
    assert loaders == {"tfp_nuts.py"}
