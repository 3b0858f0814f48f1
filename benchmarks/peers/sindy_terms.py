"""PySINDy on noisy readings. Usage: python sindy_terms.py FILE.npz. Prints one line of JSON.

It knows nothing of the equations, and picks from all products up to the third degree. Its result
depends much on a threshold, so this gives the terms at each of many, with both of its estimates of
derivatives: by smoothed differences, and in the weak form.
"""

import json
import sys
import time
import warnings

import numpy as np
import pysindy as ps

warnings.simplefilter("ignore")
data = np.load(sys.argv[1])
t, y = data["t"], data["y"]
# In these units one threshold suits every term.
y, t = y / np.abs(y).max(axis=0), (t - t[0]) / np.ptp(t) * 10
np.random.seed(0)  # noqa: NPY002 - The weak form places its windows by the global generator.
powers = ps.PolynomialLibrary(3).fit(y).powers_.tolist()
forms = [
    {
        "feature_library": ps.PolynomialLibrary(3),
        "differentiation_method": ps.SmoothedFiniteDifference(),
    },
    {"feature_library": ps.WeakPDELibrary(ps.PolynomialLibrary(3), spatiotemporal_grid=t, K=200)},
]
found, began = [], time.process_time()
for form in forms:
    for threshold in np.geomspace(0.02, 20, 16):
        model = ps.SINDy(optimizer=ps.STLSQ(threshold, alpha=1e-6), **form).fit(y, t=t)
        assert model.coefficients().shape[1] == len(powers)
        found.append([[powers[i] for i in np.flatnonzero(row)] for row in model.coefficients()])
print(json.dumps({"models": found, "seconds": (time.process_time() - began) / len(found)}))
