"""Predictions for subjects that a pooled fit never saw, and what pooling gains over separate fits.

Usage: python -m benchmarks.new_groups [N_COHORTS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from benchmarks import group_cases, pages
from sklearn_pigp.priors import LogNormal

FITTED, UNSEEN = 30, 20


def unseen(seed):
    """Whether 90% intervals hold the readings after the first two, and how wide they are."""
    model, X, y, _ = group_cases.cohort(FITTED + UNSEEN, seed)
    new, early = X.id >= FITTED, X.time <= 1
    model.fit(X[~new], y[~new])
    results = {}
    for name, known in (("before", new & (X.time == 0)), ("after", new & early)):
        low, high = model.predict_interval(
            X[new & ~early], include_noise=True, condition_on=(X[known], y[known])
        )
        results[f"covered {name}"] = y[new & ~early].between(low, high).mean()
        results[f"width {name}"] = np.mean(high - low)
    return results


def errors(seed):
    """Mean squared errors of each subject's R and C."""
    warnings.simplefilter("ignore")
    model, X, y, truth = group_cases.windkessel_cohort(10, seed)
    priors = dict.fromkeys(truth, LogNormal(1.5, 0.5))
    alone = clone(model).set_params(group_column=None, operator__parameters=priors)
    separate = pd.DataFrame(alone.fit(own, y[own.index]).params_ for _, own in X.groupby("subject"))
    fits = {"pooled": model.fit(X, y).group_params_, "separate": separate[list(truth)]}
    return pd.concat({name: ((each - truth) ** 2).mean() for name, each in fits.items()})


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 20
    found, squares = (
        pd.DataFrame(Parallel(-1)(map(delayed(study), range(count)))).mean()
        for study in (unseen, errors)
    )
    rows = [
        [
            f"90% intervals {title}",
            f"cover {found[f'covered {when}']:.1%}; mean width {found[f'width {when}']:.2f} mg/L",
            0.85 <= found[f"covered {when}"] <= 0.95,
        ]
        for when, title in (("before", "for an unseen subject"), ("after", "after two readings"))
    ]
    rows[1][2] &= found["width after"] < found["width before"]
    for name in "RC":
        pooled, separate = squares["pooled", name] ** 0.5, squares["separate", name] ** 0.5
        rows.append(
            [
                f"RMS error of each subject's {name}",
                f"{pooled:.3f} pooled; {separate:.3f} separate",
                pooled < separate,
            ]
        )
    text = pages.table(
        ["Measure", f"Over {count} cohorts", "Met"],
        [[*cells, "yes" if met else "**no**"] for *cells, met in rows],
    )
    print(text)
    pages.fill("validation.md", "new groups", text)
    sys.exit("**no**" in text)
