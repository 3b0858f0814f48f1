"""Find what the two-element Windkessel lacks: its third element, in the inflow's slope."""

from common import grid_of, parse, read, save, show
from sklearn.base import clone
from windkessel import WK2

from sklearn_pigp import PhysicsInformedGPRegressor, datasets, inspection, plotting

options = parse(__doc__, "readings of WK3, such as the paper's table1.csv")
X, y = (
    read(options.data, ["t"]) if options.data else datasets.make_windkessel(R1=0.05, random_state=0)
)

model = PhysicsInformedGPRegressor(WK2, output_column="output", **options.settings).fit(X, y)
suggestions = inspection.suggest_terms(model)
columns = ["coefficient", "sd", "log_evidence"]
show("The first suggestions", suggestions.set_index("equation")[columns].head(4))

mended = clone(model).set_params(operator=suggestions.operator[0]).fit(X, y)
models = {"two elements": model, f"with {suggestions.term[0]}": mended}
show("The two laws", inspection.compare(models))
save(grid_of(plotting.ResidualsDisplay, models), "third_element", options)
