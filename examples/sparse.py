"""The paper's FITC and VFE studies, beside the exact model and inducing="auto"."""

from common import compare, grid_of, intervals, parse, read, save, show
from windkessel import NAMES, WK2_TRUTH, WK3_TRUTH, paper_model

from sklearn_pigp import SparsePIGPRegressor, datasets, plotting

options = parse(__doc__, "the paper's sparse_wk2.csv; the WK3 data are always generated")
size = {"n_pressure": 90, "n_inflow": 100, "n_replicates": 1, "random_state": 0}
wk2 = read(options.data, ["t"]) if options.data else datasets.make_windkessel(**size)
studies = {
    "wk2": (wk2, False, {"P": 8, "Q": 10}, WK2_TRUTH),
    "wk3": (datasets.make_windkessel(R1=0.05, **size), True, {"P": 12, "Q": 10}, WK3_TRUTH),
}
for study, (data, discrepancy, counts, truth) in studies.items():
    variants = {
        "FITC": {"approximation": "fitc", "inducing": counts},
        "VFE": {"inducing": counts},
        "VFE, plug-in noise": {"inducing": counts, "noise": "plug-in"},
        "VFE, auto": {},
    }
    models = {"exact": paper_model("RBF", discrepancy, **options.settings)}
    for label, settings in variants.items():
        models[label] = paper_model(
            "RBF", discrepancy, SparsePIGPRegressor, **settings, **options.settings
        )
    posteriors = {label: model.fit(*data).sample_posterior() for label, model in models.items()}
    show(
        f"{study.upper()} data{', with a discrepancy' * discrepancy}",
        intervals(posteriors, NAMES, truth),
    )
    save(compare(posteriors, NAMES, truth), f"sparse_{study}_posteriors", options)
    counted = {label: posteriors[label] for label in list(variants)[:3]}
    save(grid_of(plotting.InducingPointsDisplay, counted), f"sparse_{study}_fits", options)
