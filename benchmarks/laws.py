"""For each problem with a law, system or driving input: sample it, then double its collocation.

Usage: python -m benchmarks.laws. Writes its table into docs/validation.md.
"""

import warnings
from functools import partial

from joblib import Parallel, delayed
from sklearn.base import clone

from benchmarks import cases, pages
from sklearn_pigp.kernels import RBF, Matern

CASES = {
    "Ångström bar": cases.angstrom_bar,
    "Oscillator": cases.oscillator,
    "Two compartments": cases.compartments,
    "WK3, unmeasured field": partial(cases.three_element_windkessel, False),
    "WK3, two-sided law": partial(cases.three_element_windkessel, True),
    "Heater, RBF": partial(cases.heater, RBF()),
    "Heater, RBF, discrepancy": partial(cases.heater, RBF(), RBF()),
    "Heater, Matérn 5/2": partial(cases.heater, Matern()),
    "Heater, Matérn 5/2, discrepancy": partial(cases.heater, Matern(), Matern()),
}


def study(title):
    warnings.simplefilter("ignore")
    model, X, y = CASES[title]()
    found, names = model.fit(X, y).params_, list(model.operator.parameters)
    # Fewer draws for the one large problem, which would take longer than all the rest.
    posterior = model.sample_posterior(100 if title == "Ångström bar" else None, random_state=0)
    summary, moved = posterior.summary(), ""
    if counts := model.n_collocation_:
        finer = (
            clone(model)
            .set_params(n_collocation={name: 2 * n for name, n in counts.items()})
            .fit(X, y)
        )
        shifts = [abs(finer.params_[name] - found[name]) / summary["sd"][name] for name in names]
        moved = f"{max(shifts):.3f}"
    row = [
        title,
        ", ".join(f"{name} = {found[name]:.4g} ± {summary['sd'][name]:.2g}" for name in names),
        " × ".join(map(str, counts.values())),
        moved,
        f"{summary['r_hat'].max():.3f}",
        posterior.n_divergent,
    ]
    print(*row, f"\n{summary.round(3).to_string()}\n{posterior.diagnose()}", flush=True)
    return row


if __name__ == "__main__":
    header = [
        "Problem",
        "Mode ± posterior sd",
        "Points",
        "Shift on doubling (sd)",
        "R-hat",
        "Divergent",
    ]
    rows = Parallel(n_jobs=-1, batch_size=1)(map(delayed(study), CASES))
    pages.fill("validation.md", "benchmarks.laws", pages.table(header, rows))
