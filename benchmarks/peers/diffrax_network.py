"""Learn a case's unknown function with a small neural network inside Diffrax, as its users do.

The network sees standardised values, and is trained by Adam on the first part of the record and
then on all of it, as Diffrax's own neural ODE example advises. It is given the function's true
scale, which the other side has to guess. Usage: diffrax_network.py FILE, which holds a JSON task.
"""

import json
import sys
import time
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optax

jax.config.update("jax_enable_x64", True)
task = json.loads(Path(sys.argv[1]).read_text())
times, readings, at = (jnp.array(task[key]) for key in ("times", "readings", "at"))
# The rates, from the time, the state, the function and one physical parameter.
RATES = {
    "spring": lambda t, s, f, c: [s[1], 1.5 * jnp.sin(1.1 * t) - c * s[1] - f(s[0])],
    "friction": lambda t, s, f, k: [s[1], -k * s[0] - f(s[1])],
    "heating": lambda t, s, f, _: [f(t) - (s[0] - 20) / 300],
}
# The share of the record, and the steps of Adam on it.
STAGES = (0.15, 500), (0.4, 500), (1.0, 2000)


def function(network, x):
    return task["scale"] * network(2 * (x[None] - at.mean()) / jnp.ptp(at))[0]


def loss(model, times, readings):
    network, log_parameter = model

    def rates(t, state, _):
        found = RATES[task["system"]](
            t, state, lambda x: function(network, jnp.asarray(x)), jnp.exp(log_parameter)
        )
        return jnp.stack(found)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        None,
        jnp.array(task["start"], dtype=float),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
        throw=False,
    )
    return jnp.mean((solution.ys[:, 0] - readings) ** 2)


@eqx.filter_jit
def step(model, state, times, readings):
    updates, state = optimiser.update(eqx.filter_grad(loss)(model, times, readings), state)
    return eqx.apply_updates(model, updates), state


optimiser = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(1e-2, 3000, 0.01)), 100)
network = eqx.nn.MLP(1, 1, 16, 2, jnp.tanh, key=jax.random.key(task["seed"]))
model = network, jnp.log(jnp.array(task["parameter"], dtype=float))
state = optimiser.init(eqx.filter(model, eqx.is_array))
seconds = 0.0
for share, count in STAGES:
    part = times[: int(share * len(times))], readings[: int(share * len(times))]
    # The first step compiles, and is not timed.
    model, state = jax.block_until_ready(step(model, state, *part))
    started = time.perf_counter()
    for _ in range(count - 1):
        model, state = step(model, state, *part)
    jax.block_until_ready(model)
    seconds += time.perf_counter() - started
values = jax.vmap(lambda x: function(model[0], x))(at)
print(json.dumps({"seconds": seconds, "values": values.tolist()}))
