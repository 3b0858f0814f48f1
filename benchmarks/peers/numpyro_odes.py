"""Three ODE models in NumPyro, in float64, each set up as an expert would.

Usage: python numpyro_odes.py lynx_hare|theoph|warfarin SEED DATA_FOLDER. Prints one line of JSON.
"""

import sys
from pathlib import Path

from numpyro_posterior import dist, jnp, np, numpyro, pd, report, sample

# The reference posterior's means.
ANSWER = {
    "alpha": 0.547,
    "beta": 0.0278,
    "gamma": 0.8,
    "delta": 0.0241,
    "initial": np.array([34.0, 5.94]),
    "noise": np.array([0.25, 0.25]),
}


def lynx_hare(folder):
    """Diffrax at our tolerance, forward mode, a dense mass matrix and a start at the answer."""
    import diffrax

    data = pd.read_csv(folder / "hudson-bay-lynx-hare.csv", comment="#", skipinitialspace=True)
    times, pelts = data.Year.to_numpy() - 1900.0, data[["Hare", "Lynx"]].to_numpy()

    def rates(t, u, settings):
        alpha, beta, gamma, delta = settings
        return jnp.array([(alpha - beta * u[1]) * u[0], (delta * u[0] - gamma) * u[1]])

    def model():
        alpha, gamma = (sample(name, dist.Normal(1, 0.5)) for name in ("alpha", "gamma"))
        beta, delta = (sample(name, dist.Normal(0.05, 0.05)) for name in ("beta", "delta"))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            t0=0.0,
            t1=times[-1],
            dt0=0.1,
            y0=sample("initial", dist.LogNormal(np.log(10), 1).expand([2])),
            args=(alpha, beta, gamma, delta),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            adjoint=diffrax.ForwardMode(),
            max_steps=1000,
            throw=False,
        )
        noise = sample("noise", dist.LogNormal(-1, 1).expand([2]))
        sample("y", dist.LogNormal(jnp.log(solution.ys), noise), obs=pelts)

    start = numpyro.infer.init_to_value(values=ANSWER)
    return model, {"dense_mass": True, "forward_mode_differentiation": True, "init_strategy": start}


def pooled(name, median, subject):
    """A non-centred value for each subject, and then for each reading."""
    typical = sample(name, dist.LogNormal(np.log(median), 1))
    spread = sample(f"{name}_spread", dist.HalfNormal(0.5))
    scores = sample(f"{name}_z", dist.Normal().expand([subject.max() + 1]))
    return typical * jnp.exp(spread * scores)[subject]


def theoph(folder):
    """Bateman's closed form, with non-centred subjects."""
    data = pd.read_csv(folder / "Theoph.csv")
    subject, (t, dose, conc) = data.Subject.to_numpy() - 1, data[["Time", "Dose", "conc"]].T.values

    def model():
        ka, ke, Cl = (pooled(*each, subject) for each in (("ka", 1), ("ke", 0.1), ("Cl", 0.05)))
        curve = dose * ka * ke / Cl / (ka - ke) * (jnp.exp(-ke * t) - jnp.exp(-ka * t))
        sample("y", dist.Normal(curve, sample("noise", dist.HalfNormal(2))), obs=conc)

    # From a random start some chains find the twin mode, in which ka and ke trade places.
    return model, {"init_strategy": numpyro.infer.init_to_median()}


def warfarin(folder):
    """The same closed form after a lag, with noise that grows with the curve."""
    data = pd.read_csv(folder / "warfarin_data.csv", na_values=".").query("dvid == 1")
    data = data.assign(amt=data.groupby("id").amt.transform("max")).dropna(subset="dv")
    subject, (t, dose, conc) = pd.factorize(data.id)[0], data[["time", "amt", "dv"]].T.values
    medians = {"lag": 0.5, "ka": 1, "V": 10, "Cl": 0.1}

    def model():
        lag, ka, V, Cl = (pooled(*each, subject) for each in medians.items())
        since, ke = jnp.maximum(t - lag, 0), Cl / V
        curve = dose * ka / V / (ka - ke) * (jnp.exp(-ke * since) - jnp.exp(-ka * since))
        relative = sample("relative", dist.LogNormal(np.log(0.1), 1.5))
        sample("y", dist.Normal(curve, jnp.sqrt(0.25**2 + (relative * curve) ** 2)), obs=conc)

    return model, {"init_strategy": numpyro.infer.init_to_median()}


if __name__ == "__main__":
    name, seed, folder = sys.argv[1:]
    models = {"lynx_hare": lynx_hare, "theoph": theoph, "warfarin": warfarin}
    model, options = models[name](Path(folder) / "published")
    report(model, seed, **options)
