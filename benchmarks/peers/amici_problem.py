"""One PEtab problem in AMICI, through pyPESTO. Prints one line of JSON.

Usage: python amici_problem.py YAML BUILD_FOLDER compile | gradient RTOL | search SECONDS
"""

import json
import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pypesto.optimize
import pypesto.petab
from amici.sim.sundials import SensitivityMethod

warnings.simplefilter("ignore")
logging.disable(logging.CRITICAL)
file, folder, task, *arguments = sys.argv[1:]
began = time.perf_counter()
importer = pypesto.petab.PetabImporter.from_yaml(
    file, output_folder=folder, model_name=Path(folder).name
)
problem = importer.create_problem()
found = {"seconds": time.perf_counter() - began}
objective = problem.objective
# Priors are added by further objectives, and are no part of the comparison.
simulator = next(
    each for each in getattr(objective, "_objectives", [objective]) if hasattr(each, "amici_solver")
)
solver = simulator.amici_solver
solver.set_max_steps(10**5)
nominal = np.array(importer.petab_problem.x_nominal_free_scaled)


def gradient(method):
    solver.set_sensitivity_method(method)
    times = []
    while len(times) < 15 and sum(times) < 2:
        began = time.process_time()
        value, _ = simulator(nominal, sensi_orders=(0, 1))
        times.append(time.process_time() - began)
    seconds = float(np.median(times)) if np.isfinite(value) else np.inf
    return {
        "seconds": seconds,
        "method": method.name,
        "value": value,
    }


if task == "gradient":
    if simulator is not objective:
        simulator.update_from_problem(
            problem.dim_full, problem.x_free_indices, problem.x_fixed_indices, problem.x_fixed_vals
        )
    solver.set_relative_tolerance(rtol := float(arguments[0]))
    solver.set_absolute_tolerance(rtol * 1e-6)
    # Forward sensitivities of hundreds of states take many minutes, and lose.
    is_large = simulator.amici_model.nx_solver * len(nominal) > 20_000
    methods = [SensitivityMethod.adjoint, SensitivityMethod.forward][: 1 if is_large else 2]
    found = min(map(gradient, methods), key=lambda each: each["seconds"])
elif task == "search":
    np.random.seed(0)  # noqa: NPY002 - pyPESTO draws its starts from the global generator.
    began, optimizer = time.process_time(), pypesto.optimize.FidesOptimizer(verbose=0)
    values = []
    while time.process_time() - began < float(arguments[0]):
        result = pypesto.optimize.minimize(problem, optimizer, 1, progress_bar=False)
        values.append(result.optimize_result.fval[0])
    best = min((each for each in values if each is not None and np.isfinite(each)), default=np.inf)
    found = {"seconds": time.process_time() - began, "starts": len(values), "value": float(best)}
print(json.dumps(found))
