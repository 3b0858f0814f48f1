"""Fit an initial-value problem whose equations hold unknown functions."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._autodiff import evaluate
from .._base.resources import evaluating
from .._base.types import Array
from .._fitting.search import Search
from .._functions.climbing import FunctionFit, Whole, climbed, settled_on
from .._functions.function_checks import beyond_domains, stood_in_for
from .._functions.function_problem import Ranges
from .._functions.learning import bases_over, learn_functions
from .._groups.group_search import GroupStrategy, Solved, fit_groups, plausible_draws
from .._groups.grouped_problem import GroupedProblem
from .._inference.optimize import Mode, polish, ranked
from .._operators.unknown_calls import unknown_name
from .accuracy import fit_across_decades, plausible_near, tightened
from .lookups import ranges_of
from .ode_problem import ODEProblem
from .ode_search import eased_likelihoods
from .positivity import plausible_inputs


def with_first_bases(problem: ODEProblem) -> ODEProblem:
    """Guess each function's size, and the range of its argument, before anything is fitted."""
    magnitudes, names = problem.magnitudes(), problem.spec.equations.unknowns
    sizes = {name: magnitudes[unknown_name(index)] for index, name in enumerate(names)}
    choices = replace(problem.spec.functions, sizes=sizes)
    return problem.with_functions(choices.with_bases(bases_over(problem, _guessed(problem)), {}))


def fit_with_functions(problem: ODEProblem, search: Search) -> Solved[ODEProblem]:
    """Learn the functions, then tighten the tolerance if need be, and check the fit."""
    fit, modes, findings = learn_functions(problem, search, _explore)
    with evaluating(problem.size):
        while (checked := tightened(cast(ODEProblem, fit.inner), fit.by_run))[0] is not fit.inner:
            finer = fit.around(checked[0])
            modes = ranked(
                [climbed(finer, FunctionFit(finer, mode).values, search) for mode in modes]
            )
            fit = replace(fit, problem=finer, mode=modes[0])
        inner, is_grouped = checked[0], isinstance(fit.problem, GroupedProblem)
        if not fit.mode.converged and not is_grouped:
            # Along a bent ridge, Fisher's information is a poor guide.
            modes[0] = polish(
                search.density(inner), fit.mode.point, inner.climbing_root(fit.mode.point)
            )
            fit = replace(fit, mode=modes[0])
        point = fit.mode.point
        whole = cast(ODEProblem | GroupedProblem[ODEProblem], fit.problem)
        nearby = (
            plausible_draws(whole, point)
            if isinstance(whole, GroupedProblem)
            else plausible_near(whole, point)
        )
        findings += [*checked[1], *inner.doubts_of_run_draws(nearby), *stood_in_for(fit)]
    return whole, modes, findings + beyond_domains(inner.functions.described)


def refit_with_functions(problem: Whole, point: Array) -> tuple[Whole, Mode]:
    """Learn the functions again from a point, on the bases that they have."""
    start = FunctionFit(problem, Mode(point, -np.inf))
    with evaluating(problem.size):
        fit = settled_on(start, start.inner.functions.bases, Search(True, 0, 0))
    return fit.problem, fit.mode


def _explore(problem: ODEProblem, search: Search) -> Solved[ODEProblem]:
    """The usual search, without the checks that only a finished fit can pass."""
    if not problem.layout.groups:
        return fit_across_decades(problem, search)
    return fit_groups(problem, search, GroupStrategy(fit_across_decades, stages=eased_likelihoods))


def _guessed(problem: ODEProblem) -> Ranges:
    """The arguments' ranges, at random times and signals and at states like the readings.

    A state that is not measured is taken to stray from its start by its guessed size.
    """
    model, readings, rng = problem.model, problem.readings, np.random.default_rng(0)
    flow, times = model.flow, np.append(readings.points[:, 0], problem.starts)
    probes = plausible_inputs(flow, problem.signals, problem.layout.signals, 0.0, 1.0)
    count, times = len(probes["input 0"]), times[np.isfinite(times)]
    probes["input 0"] = rng.permutation(np.linspace(times.min(), times.max(), count))
    for axis, (low, high) in enumerate(np.transpose(problem.description.box)[1:], start=1):
        probes[f"input {axis}"] = rng.permutation(np.linspace(low, high, count))
    probes |= dict(zip(problem.space.names, problem.space.central_theta()[0], strict=True))
    with np.errstate(all="ignore"):
        for (name, symbol), start in zip(flow.states.items(), flow.initial, strict=True):
            field, *derivatives = name.split(".")
            own = readings.values[np.array(model.outputs)[readings.outputs] == name]
            size = model.sizes.get(field, 1.0) * problem.spec.hints.rate ** len(derivatives)
            guesses = evaluate(start, dict(probes)) + size * np.linspace(-1, 1, count)
            seen = np.quantile(own, np.linspace(0, 1, count)) if len(own) > 1 else guesses
            probes[symbol] = rng.permutation(seen)
        values: dict[str, np.ndarray] = {}
        for name, argument in flow.lookups:
            # Nothing is known yet of a derivative in space, or an integral over it.
            unknown = dict.fromkeys(argument.symbols, np.linspace(-1, 1, count))
            found = np.ravel(evaluate(argument, unknown | probes))
            values[name] = np.append(values.get(name, []), found[np.isfinite(found)])
    return ranges_of(values)
