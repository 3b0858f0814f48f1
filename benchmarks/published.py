"""Published PEtab problems, beside AMICI and pyPESTO.

Usage: python -m benchmarks.published [gradients] [fits] [scaling]
"""

import json
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from benchmarks import pages
from benchmarks.cases import REFERENCE
from benchmarks.run import ROOT, output_of, peer
from benchmarks.suites import unpacked
from sklearn_pigp import DifferentialOperator, ODERegressor, io
from sklearn_pigp._ode.simulation import given_theta

RTOL = 1e-6
# The peer's search gets as many seconds as ours took, within these bounds.
SECONDS = 30, 300


def nominal_values():
    return json.loads((REFERENCE / "reference_ode.json").read_text())["petab"]["nominal"]


def amici(name, *task):
    file, built = unpacked("petab_problems") / name / f"{name}.yaml", ROOT / ".venv-amici/models"
    path = f"{ROOT / '.venv-amici/bin'}{os.pathsep}{os.environ['PATH']}"
    return peer("amici", "amici_problem.py", file, built / name, *task, PATH=path)


def our_gradient(folder):
    began = time.process_time()
    problem = io.read_petab(folder)
    model = problem.model.set_params(n_jobs=1, rtol=RTOL)
    posed = model._posed(model._read(problem.X, problem.y, None))
    theta, _ = given_theta(posed, {}, problem.nominal), posed.course
    found = {"setup": time.process_time() - began, "states": posed.model.integrator.size}
    value, times = -posed.by_run(theta, 1).values.sum(), []
    while len(times) < 15 and sum(times) < 2:
        began = time.process_time()
        posed.by_run(theta, 1)
        times.append(time.process_time() - began)
    found |= {"parameters": len(posed.space.learned), "is_adjoint": posed.course.prefers_adjoint}
    return found | {"seconds": float(np.median(times)), "value": value}


def our_fit(folder):
    problem = io.read_petab(folder)
    model, began = problem.model.set_params(n_jobs=1), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(problem.X, problem.y)
    found = {"seconds": time.process_time() - began, "starts": len(model._fit.heights)}
    found["is_doubted"] = any("only one of" in str(each.message) for each in caught)
    return found | {"value": -model.log_likelihood(problem.X, problem.y)}


def ours(task, name):
    folder = unpacked("petab_problems") / name
    return output_of(sys.executable, "-m", "benchmarks.published", task, folder)


def gradients():
    rows, ratios = [], []
    for name in sorted(nominal_values()):
        own, other = ours("one-gradient", name), amici(name, "gradient", RTOL)
        ratios.append(other["seconds"] / own["seconds"])
        times = [
            f"{1e3 * each['seconds']:,.1f}" + ", adjoint" * is_adjoint
            for each, is_adjoint in (
                (own, own["is_adjoint"]),
                (other, other["method"] == "adjoint"),
            )
        ]
        facts = own["states"], own["parameters"], f"{own['setup']:.1f}"
        gap = f"{abs(own['value'] - other['value']):.0e}"
        rows.append([name.split("_")[0], *facts, *times, f"{ratios[-1]:.1f}", gap])
    mean = f"**{np.exp(np.log(ratios).mean()):.1f}**"
    rows.append(["**Geometric mean**", "", "", "", "", "", mean, ""])
    header = ["Problem", "States", "Parameters", "Our set-up, s", "Ours, ms", "AMICI, ms", "Ratio"]
    return pages.table([*header, "Gap in log-likelihood"], rows)


def fits():
    nominal, folders = nominal_values(), unpacked("petab_problems")
    counts = {
        name: sum(not isinstance(each, float) for each in model.operator.parameters.values())
        for name in nominal
        for model in [io.read_petab(folders / name).model]
    }

    def row(name):
        own = ours("one-fit", name)
        other = amici(name, "search", np.clip(own["seconds"], *SECONDS))
        cells = [name.split("_")[0], counts[name], f"{nominal[name]:.2f}"]
        for each in (own, other):
            verdict = "yes" if each["value"] <= nominal[name] + 0.1 else "**no**"
            verdict += ", with a warning" * each.get("is_doubted", False)
            effort = f"{each['starts']} in {each['seconds']:.0f} s"
            cells += [f"{verdict}: {each['value']:.2f}", effort]
        return cells

    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(row, sorted(counts, key=counts.get)[:10]))
    header = ["Problem", "Parameters", "Nominal", "We reach it", "Our starts"]
    return pages.table([*header, "pyPESTO reaches it", "Its starts"], rows)


def chain(size):
    """Each state turns into the next, and back if two of those meet: two parameters for each."""
    flows = [f"(f{i} * x{i} - b{i} * x{(i + 1) % size}^2)" for i in range(size)]
    laws = [f"diff(x{i}, t) = {flows[i - 1]} - {flows[i]}" for i in range(size)]
    starts = [f"x{i} = {1 + i % 3} at t = 0" for i in range(size)]
    rates = {f"{kind}{i}": 10.0 ** (i % 4) for i in range(size) for kind in "fb"}
    return DifferentialOperator(laws, ["t"], rates, conditions=starts)


def scaling():
    times = []
    for size in (10, 100, 1000):
        began = time.process_time()
        model = ODERegressor(chain(size), noise=1.0, n_jobs=1)
        model.log_likelihood(np.array([[1.0], [2.0]]), pd.DataFrame({"x0": [1.0, 1.0]}))
        times.append(time.process_time() - began)
    cells = [f"{each:.1f} s" for each in times[1:]]
    rows = [["From the text to a log-likelihood", *cells, f"{times[2] / times[1]:.1f}"]]
    return pages.table(["", "100 states", "1,000 states", "Ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1].startswith("one-"):
        work = {"one-gradient": our_gradient, "one-fit": our_fit}[sys.argv[1]]
        print(json.dumps(work(sys.argv[2])))
    else:
        for section in sys.argv[1:]:
            print(text := {"gradients": gradients, "fits": fits, "scaling": scaling}[section]())
            pages.fill("performance.md", f"benchmarks.published {section}", text)
