"""How often NUTS's 90% intervals hold the truth, for a Windkessel with a nonlinear compliance.

Usage: python -m benchmarks.nonlinear_coverage [N_DATA_SETS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import nonlinear_cases, pages


def study(seed):
    model, X, y, truth = nonlinear_cases.stiffening_windkessel(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        posterior = model.fit(X, y).sample_posterior(random_state=seed)
    covered = {name: np.mean(posterior[name] < value) for name, value in truth.items()}
    for each in caught:
        print(seed, str(each.message)[:120], flush=True)
    return {name: 0.05 < share < 0.95 for name, share in covered.items()} | {"warned": bool(caught)}


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    found = pd.DataFrame(Parallel(-1)(map(delayed(study), range(count)))).mean()
    warned = found.pop("warned")
    rows = [
        [name, f"{share:.0%}", "yes" if 0.82 <= share <= 0.97 else "**no**"]
        for name, share in found.items()
    ]
    text = pages.table(["Parameter", f"Coverage over {count} data sets", "Within 82 to 97%"], rows)
    print(text := f"{text}\n\n{warned:.0%} of these fits gave a warning.")
    pages.fill("validation.md", "benchmarks.nonlinear_coverage", text)
    sys.exit("**no**" in text)
