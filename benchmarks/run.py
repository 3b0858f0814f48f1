"""Run this package and its peers side by side, and write the table of docs/performance.md.

Usage: python -m benchmarks.run [SECTION ...]. Sections that are not named keep their rows.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks import pages
from benchmarks.cases import DATA

ROOT = Path(__file__).parents[1]
BASELINE = "88bf42b"
PLACE = "performance.md", "make bench"
# A title, the target, the peer's script, and the seconds after which it is stopped.
MODELS = {
    "table1": ("Windkessel", 50, "numpyro_posterior.py", 300),
    "patient": ("patient", 30, "numpyro_posterior.py", 300),
    "heat": ("heat", 20, "numpyro_posterior.py", 300),
    "lynx_hare": ("lynx and hare", 10, "numpyro_odes.py", 100),
    "theoph": ("theophylline", 2, "numpyro_odes.py", 100),
}


def output_of(*command, timeout=None, **environment):
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        env=os.environ | environment,
        cwd=ROOT,
        timeout=timeout,
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    print(*command[1:], done.stdout.strip(), flush=True)
    return json.loads(done.stdout.splitlines()[-1])


def ours(*arguments, **environment):
    return output_of(sys.executable, "-m", "benchmarks.measure", *arguments, **environment)


def peer(name, script, *arguments, **environment):
    if not (ROOT / f".venv-{name}" / "installed").exists():
        return None
    return output_of(
        ROOT / f".venv-{name}/bin/python",
        ROOT / "benchmarks/peers" / script,
        *arguments,
        **environment,
    )


def row(what, measured, against, ratio, target, met):
    return [what, measured, against, ratio, target, "yes" if met else "**no**"]


def numpyro(name, seed):
    script, limit = MODELS[name][2:]
    try:
        # Its parallel chains are several times faster when BLAS has one thread.
        return peer("numpyro", script, name, seed, DATA, timeout=limit, OPENBLAS_NUM_THREADS="1")
    except subprocess.TimeoutExpired:
        # Scored in its favour: as if it had just finished, with every draw independent.
        print("NumPyro was stopped:", name, seed, flush=True)
        return {"seconds": limit, "with_imports": limit, "ess": 2000, "r_hat": float("nan")}


def pymc(name, seed):
    return peer("nutpie", "nutpie_posterior.py", name, seed, DATA, OPENBLAS_NUM_THREADS="1")


def sampling(name):
    title, target, _, limit = MODELS[name]
    runs, peers = [], []
    # The first run finds no compiled code on disk, as after installing.
    with tempfile.TemporaryDirectory() as cache:
        for seed in range(3):
            runs.append(ours("posterior", name, seed, NUMBA_CACHE_DIR=cache))
            # Two stopped runs already set the median's bound.
            is_settled = seed == 2 and all(each and each["seconds"] == limit for each in peers)
            peers.append(peers[0] if is_settled else numpyro(name, seed))
    if None in peers:
        yield row(f"ESS/s, {title}", "", "NumPyro could not be installed", "", "", False)
        return
    mine, theirs = pd.DataFrame(runs), pd.DataFrame(peers)
    stopped = int((theirs.seconds == limit).sum())
    less, more = ("< ", "> ") if stopped > 1 else ("", "")
    for own, clock, label, wanted in (
        (mine, "seconds", "", target),
        (mine, "with_imports", ", with imports", 25 if name == "table1" else None),
        (mine[:1], "seconds", ", first use after installing", None),
    ):
        a, b = ((each.ess / each[clock]).median() for each in (own, theirs))
        cells = (
            f"ESS/s, {title}{label}",
            f"{a:.0f} (in {own[clock].median():.1f} s)",
            f"NumPyro {less}{b:.1f} (in {more}{theirs[clock].median():.0f} s)",
            f"{more}{a / b:.1f}",
        )
        yield row(*cells, f"≥ {wanted}", a / b >= wanted) if wanted else [*cells, "", ""]
    against = "stopped" if stopped > 1 else f"{theirs.r_hat.max():.3f}"
    what = f"Largest R-hat of those samples, {title}"
    yield [what, f"{mine.r_hat.max():.3f}", f"NumPyro {against}", "", "", ""]
    if name == "table1":
        share = (mine.predict / mine.seconds).median()
        cells = f"{mine.predict.median():.2f} s", "our sampling time", f"{share:.2f}"
        yield row(
            "Predicting 1,000 points with `return_std`, Windkessel", *cells, "< 0.2", share < 0.2
        )


def nutpie():
    what, runs, peers = "ESS/s, Windkessel, against sampling alone", [], []
    for seed in range(3):
        runs.append(ours("posterior", "table1", seed))
        peers.append(pymc("table1", seed))
    if None in peers:
        yield row(what, "", "nutpie could not be installed", "", "", False)
        return
    mine, theirs = pd.DataFrame(runs), pd.DataFrame(peers)
    # Under some seeds one of its chains sticks, so it is scored by its best.
    a, b = (mine.ess / mine.seconds).median(), (theirs.ess / theirs.seconds).max()
    times = f"in {theirs.seconds.median():.1f} s, after {theirs.compiling.median():.0f} s compiling"
    cells = f"{a:.0f} (in {mine.seconds.median():.1f} s)", f"PyMC with nutpie {b:.0f} ({times})"
    yield row(what, *cells, f"{a / b:.1f}", "≥ 3", a / b >= 3)


def warfarin():
    """Each sampler has its usual settings, under which the peers' chains do not agree."""
    script = "numpyro", "numpyro_odes.py", "warfarin"
    samplers = {
        "ours": partial(ours, "posterior", "warfarin"),
        "NumPyro": lambda seed: peer(*script, seed, DATA, OPENBLAS_NUM_THREADS="1"),
        "nutpie": partial(pymc, "warfarin"),
    }
    runs = [{name: sampler(seed) for name, sampler in samplers.items()} for seed in range(3)]
    if None in runs[0].values():
        yield row("ESS/s, warfarin", "", "A peer could not be installed", "", "", False)
        return
    found = {name: pd.DataFrame(each[name] for each in runs) for name in samplers}
    rates = {name: (each.ess / each.seconds).median() for name, each in found.items()}

    def cells(text):
        return text("ours"), ", ".join(f"{name} {text(name)}" for name in ("NumPyro", "nutpie"))

    speeds = cells(lambda name: f"{rates[name]:.1f} (in {found[name].seconds.median():.0f} s)")
    ratio = rates["ours"] / max(rates["NumPyro"], rates["nutpie"])
    yield row("ESS/s, warfarin", *speeds, f"{ratio:.1f}", "≥ 3", ratio >= 3)
    r_hats, own = cells(lambda name: f"{found[name].r_hat.max():.3f}"), found["ours"]
    yield row(
        "Largest R-hat of those samples, warfarin", *r_hats, "", "1.02", own.r_hat.max() <= 1.02
    )
    worst = own.divergent.max()
    yield row("Most divergences in those samples", f"{worst:.1%}", "", "", "0.5%", worst < 0.005)


def first_fit():
    """The baseline is the release that first had `ODERegressor`, from this repository."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", BASELINE], cwd=ROOT, capture_output=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for number, root in enumerate((ROOT, folder)):
            settings = {"NUMBA_CACHE_DIR": f"{folder}/cache{number}", "PYTHONPATH": str(root)}
            script = ROOT / "benchmarks" / "first_fit.py"
            times.append(output_of(sys.executable, script, **settings)["seconds"])
    cells = (
        f"{times[0]:.1f} s",
        f"release {BASELINE} {times[1]:.1f} s",
        f"{times[0] / times[1]:.2f}",
    )
    yield row("First ODE fit after installing", *cells, "≤ 0.5", times[0] <= times[1] / 2)


def chains():
    for name, (title, *_) in MODELS.items():
        worst = ours("stuck_chains", name)
        met = worst["ess"] >= 400 and worst["r_hat"] <= 1.02 and worst["divergent"] < 0.005
        measured = f"{worst['ess']:.0f}, {worst['r_hat']:.3f}, {worst['divergent']:.2%}"
        yield row(
            f"Worst ESS, R-hat and divergences in 10 seeds, {title}",
            measured,
            "",
            "",
            "400, 1.02, 0.5%",
            met,
        )


def exact():
    for n_rows, restarts in ((200, 0), (200, 3), (2000, 0), (2000, 1)):
        got = ours("against_scikit_learn", n_rows, restarts)
        ratio, what = (
            got["peer"] / got["ours"],
            f'`fit` by "mle", {n_rows:,} rows, restarts: {restarts}',
        )
        cells = (
            f"{got['ours']:.3g} s; log-likelihood {got['gain']:+.4f}",
            f"scikit-learn {got['peer']:.3g} s",
        )
        target = 4 if n_rows == 200 else 5
        is_met = ratio >= target and got["gain"] > -1e-5
        yield row(what, *cells, f"{ratio:.1f}", f"≥ {target}", is_met)
    for richer in (0, 1):
        got = ours("exact_gradient", richer)
        ratio, what = (
            got["ours"] / got["peer"],
            f"2,000 rows, 2 outputs, {got['parameters']} parameters",
        )
        cells = f"{got['ours']:.3f} s", f"`dpotrf` + `dpotri` {got['peer']:.3f} s", f"{ratio:.2f}"
        yield row(f"Value and gradient, {what}", *cells, "≤ 2.5", ratio <= 2.5)
        yield row(
            f"Peak memory of `fit`, {what}",
            "",
            "one n × n array",
            f"{got['arrays']:.1f}",
            "≤ 6",
            got["arrays"] <= 6,
        )


def imports():
    # pip compiles what it installs to bytecode, but not a checkout.
    compileall.compile_dir(ROOT / "sklearn_pigp", quiet=1)

    def importing(modules):
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
        return time.perf_counter() - started

    pairs = [
        (importing("sklearn_pigp"), importing("sklearn.gaussian_process, pandas")) for _ in range(9)
    ]
    a, b = pd.DataFrame(pairs).median()
    yield row(
        "Import",
        f"{a:.2f} s",
        f"`sklearn.gaussian_process` + pandas {b:.2f} s",
        f"{a / b:.2f}",
        "≤ 1.3",
        a / b <= 1.3,
    )


def memory():
    growth = ours("memory_growth")["growth"]
    yield row(
        "Memory growth over 200 fits and 20 samplings",
        f"{growth:.0f} MB",
        "",
        "",
        "< 100 MB",
        growth < 100,
    )


def sparse():
    previous = None
    for n_rows in (10**4, 10**5, 10**6):
        got = ours("sparse_scaling", n_rows)
        cells = (
            f"Sparse gradient, {n_rows:,} rows",
            f"{got['gradient']:.3g} s (fit {got['fit']:.0f} s)",
        )
        ratio = previous and got["gradient"] / previous
        yield (
            row(*cells, "a tenth of the rows", f"{ratio:.1f}", "≤ 12", ratio <= 12)
            if ratio
            else [*cells, "", "", "", ""]
        )
        previous = got["gradient"]
    errors = got["R"] - 1, got["C"] / 1.1 - 1
    yield row(
        "Error in R and C, 1,000,000 rows",
        "{:+.3%}, {:+.3%}".format(*errors),
        "",
        "",
        "1%",
        max(map(abs, errors)) < 0.01,
    )
    peaks = f"{got['peak']:.0f} MB, {got['peak_with_predict']:.0f} MB"
    yield row(
        "Peak memory after that fit, and after predicting as many points",
        peaks,
        "",
        "",
        "< 1 GB",
        got["peak_with_predict"] < 1000,
    )


def sgpr():
    # Taking turns spreads a shared machine's slow spells over all three.
    rounds = [
        {"ours": ours("sgpr")}
        | {name: peer(name.lower(), "sgpr.py", name.lower()) for name in ("GPflow", "GPyTorch")}
        for _ in range(3)
    ]
    seconds = pd.DataFrame(rounds).map(lambda run: run["seconds"], na_action="ignore")
    seconds = seconds.astype(float).median()
    mine = seconds.pop("ours")
    against = ", ".join(
        f"{name} could not be installed" if pd.isna(theirs) else f"{name} {theirs:.3f} s"
        for name, theirs in seconds.items()
    )
    ratio = seconds.min() / mine
    what = "VFE value and gradient, 100,000 rows, 50 points"
    yield row(what, f"{mine:.3f} s", against, f"{ratio:.1f}", "≥ 3", ratio >= 3)


def dask():
    got = ours("on_a_cluster")
    what = "Dask fit against in-memory fit, 100,000 rows, largest relative difference"
    yield row(what, f"{got['difference']:.0e}", "", "", "1e-6", got["difference"] <= 1e-6)
    measured = f"{got['seconds']:.1f} s; client's peak {got['peak']:.0f} MB"
    yield [f"Dask value and gradient, {got['rows']:,} rows, 2 workers", measured, "", "", "", ""]


def ode():
    got = ours("ode_gradient")
    ratio, cells = (
        got["peer"] / got["ours"],
        (f"{1e3 * got['ours']:.2f} ms", f"`solve_ivp`, value alone, {1e3 * got['peer']:.1f} ms"),
    )
    yield row("ODE value and gradient, lynx and hare", *cells, f"{ratio:.0f}", "≥ 20", ratio >= 20)
    each, ratio = f"{1e3 * got['in_batch']:.2f} ms", f"{got['peer'] / got['in_batch']:.0f}"
    yield ["The same for each of 12 chains at once, as NUTS asks", each, cells[1], ratio, "", ""]
    got = ours("ode_fit")
    ratio, cells = (
        got["ours"] / got["peer"],
        (f"{got['ours']:.2f} s", f"`least_squares` from near the answer {got['peer']:.2f} s"),
    )
    yield row("`fit` from the priors, lynx and hare", *cells, f"{ratio:.1f}", "≤ 3", ratio <= 3)
    yield from growth(
        "ODE gradient", "ode_scaling", "rows", (10**4, 10**5, 10**6), ("gradient", "memory")
    )


def groups():
    yield from growth(
        "Pooled gradient", "group_scaling", "subjects", (10, 100, 1000), ("gradient", "fit")
    )


def long():
    sizes = 10**4, 10**5, 10**6
    last = yield from growth(
        "State-space gradient", "long_scaling", "rows", sizes, ("gradient", "fit")
    )
    what, peak = "Peak memory of that fit and a prediction", last["memory"]
    yield row(what, f"{peak:.0f} MB", "", "", "< 1 GB", peak < 1000)
    for name, nu, target in (("tinygp", 2.5, 5), ("celerite2", 1.5, None)):
        what = f"Value and gradient, Matérn {2 * nu:.0f}/2, 100,000 rows"
        mine, theirs = ours("quasiseparable", nu), peer("tinygp", "quasiseparable.py", name)
        if theirs is None:
            yield row(what, "", f"{name} could not be installed", "", "", False)
            continue
        ratio = theirs["seconds"] / mine["seconds"]
        times = f"{1e3 * mine['seconds']:.0f} ms", f"{name} {1e3 * theirs['seconds']:.0f} ms"
        cells = what, *times, f"{ratio:.1f}"
        agrees = abs(mine["value"] / theirs["value"] - 1) < 1e-6
        yield row(*cells, f"≥ {target}", ratio >= target and agrees) if target else [*cells, "", ""]
    mine, dense = (ours("heater", solver) for solver in ("auto", "dense"))
    ratio, agrees = dense["seconds"] / mine["seconds"], abs(mine["a1"] / dense["a1"] - 1) < 0.01
    cells = f"{mine['seconds']:.1f} s", f"our dense solver {dense['seconds']:.0f} s", f"{ratio:.0f}"
    yield row("`fit` of the heater's whole record", *cells, "≥ 20", ratio >= 20 and agrees)


def growth(title, measurement, unit, sizes, judged):
    """Rows for tenfold sizes, with the growth of the `judged` figures. Returns the last's."""
    previous = None
    for size in sizes:
        got = ours(measurement, size)
        cells = (
            f"{title}, {size:,} {unit}",
            f"{got['gradient']:.3g} s, {got['memory']:.3g} MB (fit {got['fit']:.2g} s)",
        )
        if previous:
            ratios = [got[name] / previous[name] for name in judged]
            shown = ", ".join(f"{name} {r:.1f}" for name, r in zip(judged, ratios, strict=True))
            yield row(*cells, f"a tenth of the {unit}", shown, "≤ 12", max(ratios) <= 12)
        else:
            yield [*cells, "", "", "", ""]
        previous = got
    return previous


SECTIONS = {name: partial(sampling, name) for name in MODELS}
SECTIONS |= {
    part.__name__: part
    for part in (
        nutpie,
        warfarin,
        first_fit,
        chains,
        exact,
        imports,
        memory,
        sparse,
        sgpr,
        dask,
        ode,
        groups,
        long,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"There is no section {min(unknown)!r}. Choose from: {' '.join(SECTIONS)}.")
    header, *earlier = pages.rows_of(pages.read(*PLACE))
    kept, fresh = {cells[0]: cells for cells in earlier}, {}
    for name in sys.argv[1:] or SECTIONS:
        fresh |= {cells[0]: cells for cells in SECTIONS[name]()}
        # Written as each section ends, so that an interrupted run loses only one.
        pages.fill(*PLACE, pages.table(header, (kept | fresh).values()))
    if not sys.argv[1:]:
        pages.fill(*PLACE, pages.table(header, fresh.values()))
    print(pages.read(*PLACE))
