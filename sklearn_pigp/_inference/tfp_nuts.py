"""One transition of TensorFlow Probability's NUTS. The only module that imports TensorFlow.

The traced graph reaches the density through a callback, so one trace serves every model with the
same number of chains and parameters.
"""

import itertools
import multiprocessing
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.imports import quiet_import, without_notices
from .._base.messages import warn
from .._base.types import Array

# Abseil's log lines, some of which ignore the log level, and their preamble and continuation.
_NOTICES = (
    rb"[IWE]\d{4} [\d:.]+ +\d+ \S+:\d+\] |[\d-]{10} [\d:.]+: [IWE] \S+:\d+\] "
    rb"|WARNING: All log messages before absl|To enable the following instructions"
)
# Without this, large operations go to a pool of threads that the whole process shares, and that a
# forked worker would wait on for ever. TensorFlow reads it once, when it first sets up a device.
_OWN_THREADS = {"TF_OVERRIDE_GLOBAL_THREADPOOL": "true"}
_WAS_LOADED = "tensorflow" in sys.modules
_LOG_LEVEL = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3")

with (
    quiet_import(TF_CPP_MIN_LOG_LEVEL=_LOG_LEVEL, **_OWN_THREADS),
    without_notices(_NOTICES) if _LOG_LEVEL == "3" else nullcontext(),
):
    import tensorflow as tf
    from tensorflow.core.protobuf import config_pb2
    from tensorflow_probability.python.mcmc.nuts import NoUTurnSampler, NUTSKernelResults

# This caps a transition at 1,023 leapfrog steps, so that a bad posterior cannot stall the batch.
_MAX_TREE_DEPTH = 10
_EXECUTOR = "SINGLE_THREADED_EXECUTOR"

# From some chains' positions, and the mask that picks those chains, to the log-density and its
# gradient at each.
Target = Callable[[Array, Array], tuple[Array, Array]]


class State(NamedTuple):
    """The chains' positions, and the log-density and its gradient there."""

    position: Array
    value: Array
    gradient: Array


class Statistics(NamedTuple):
    """One transition of each chain, under ArviZ's names."""

    acceptance_rate: Array
    n_steps: Array
    diverging: Array
    reached_max_treedepth: Array
    energy: Array


class Sampler:
    """Makes NUTS transitions for a batch of chains. Call `step` inside a `with` block."""

    def __init__(self) -> None:
        self._handle = next(_HANDLES)
        self._error: BaseException | None = None

    def __enter__(self) -> "Sampler":
        if _WAS_LOADED and _is_forked():
            warn(
                "This process was forked from one that had loaded TensorFlow, whose threads do not "
                "survive a fork, so sampling a large model may hang. Start workers with "
                'multiprocessing.get_context("spawn"), or with joblib.'
            )
        _ACTIVE[self._handle] = self
        return self

    def __exit__(self, *error: object) -> None:
        del _ACTIVE[self._handle]

    def step(
        self, target: Target, state: State, step_sizes: Array, rng: np.random.Generator
    ) -> tuple[State, Statistics]:
        """Advance each chain by one transition, and raise any error that `target` raised."""
        self._target = target
        packed = np.column_stack([*state, step_sizes])
        keys = np.array([self._handle, *rng.integers(2**31, size=2)], dtype=np.int32)
        try:
            result = _transitions_in(os.getpid())(*state.position.shape)(packed, keys)
        except (tf.errors.OpError, RuntimeError) as error:
            # Ctrl-C during the graph's own work surfaces in TensorFlow's side of the callback.
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise
        if self._error is not None:
            raise self._error
        size = state.position.shape[1]
        accept, n_steps, diverging, deepest, energy = result[:, 2 * size + 1 :].T
        state = State(result[:, :size], result[:, size], result[:, size + 1 : 2 * size + 1])
        rate = np.nan_to_num(np.exp(accept))
        return state, Statistics(rate, n_steps.astype(int), diverging > 0, deepest > 0, -energy)

    def evaluate(self, position: Array, moving: Array) -> Array:
        """The graph's callback: return a row of [log-density, gradient] for each chain.

        Only the `moving` chains, which are still building their tree, are evaluated. The rest get
        −inf. It is one array because TensorFlow takes about 30 µs to accept each.
        """
        result = np.zeros((len(position), position.shape[1] + 1))
        result[:, 0] = -np.inf
        try:
            if self._error is None:
                result[moving, 0], result[moving, 1:] = self._target(position[moving], moving)
        except BaseException as error:
            # TensorFlow would mangle it, Ctrl-C included. −inf ends the tree, and `step` raises it.
            self._error = error
        return result


# A graph can carry only numbers, so its callback finds the right sampler by an integer handle.
_HANDLES = itertools.count()
_ACTIVE: dict[int, Sampler] = {}


def _evaluate(handle: Array, position: Array, moving: Array) -> Array:
    return _ACTIVE[int(handle)].evaluate(position, moving)


class _Table:
    """A constant with a `TensorArray`'s `gather`. The kernel would fill one at each transition."""

    def __init__(self, rows: Array) -> None:
        self._rows = np.asarray(rows, np.int32)

    def gather(self, indices: list[Any]) -> Any:
        return tf.gather(self._rows, indices)


class _Nuts(NoUTurnSampler):
    """TensorFlow Probability's kernel, given a leaner leapfrog step.

    Its own step differentiates through a loop of one turn, and evaluates every chain until the
    longest tree is finished. Here `evaluate(position, moving)` gives the gradient with the value,
    and only for the chains that are still moving. The trees, and the choice of a point from them,
    are untouched. This overrides private methods, which is why the library's version is pinned.
    """

    def __init__(self, evaluate: Callable[[Any, Any], tuple[Any, Any]], step_sizes: Any) -> None:
        super().__init__(None, step_sizes, _MAX_TREE_DEPTH, parallel_iterations=1)
        self._evaluate = evaluate

    def _build_sub_tree(
        self, directions: Any, integrator: Any, meta: Any, *others: Any, **named: Any
    ) -> Any:
        (steps,) = integrator.step_sizes
        # TensorFlow logs an error for any such array that is never read.
        meta.write_instruction.mark_used()
        meta.read_instruction.mark_used()
        meta = meta._replace(
            write_instruction=_Table(self.write_instruction),
            read_instruction=_Table(self.read_instruction),
        )
        return super()._build_sub_tree(directions, (steps, steps / 2), meta, *others, **named)

    def _loop_build_sub_tree(self, directions: Any, steps: Any, *others: Any) -> Any:
        (*_, moving, _not_divergent, _memory, _seed), (whole, half) = others, steps

        def leapfrog(momenta: Any, positions: Any, _value: Any, gradients: Any) -> Any:
            momentum = momenta[0] + half * gradients[0]
            position = positions[0] + whole * momentum
            value, gradient = self._evaluate(position, moving)
            return [momentum + half * gradient], [position], value, [gradient]

        return super()._loop_build_sub_tree(directions, leapfrog, *others)


@cache
def _transitions_in(process: int) -> Callable[[int, int], Callable[[Array, Array], Array]]:
    """Return one process's own cache of traced transitions.

    A forked worker must neither use nor close its parent's sessions, whose threads are gone.
    """
    return lru_cache(maxsize=8)(_transition)


@quiet_import(**_OWN_THREADS)
def _transition(n_chains: int, size: int) -> Callable[[Array, Array], Array]:
    """Trace one transition, and return a function of two arrays that executes it.

    The first array has a row of [position, value, gradient, step size] for each chain. The second
    holds the sampler's handle and two seeds. A row of the result holds the new position, value and
    gradient, and then the raw form of the five `Statistics`.
    """

    def transition(packed: Any, keys: Any) -> Any:
        position, value, gradient, step_sizes = tf.split(packed, [size, 1, size, 1], axis=1)
        handle = keys[0]

        def evaluate(point: Any, moving: Any) -> tuple[Any, Any]:
            rows = tf.numpy_function(_evaluate, [handle, point, moving], tf.float64, stateful=False)
            rows.set_shape([n_chains, size + 1])
            values, gradients = tf.split(rows, [1, size], axis=1)
            return tf.reshape(values, [n_chains]), gradients

        kernel = _Nuts(evaluate, step_sizes)
        previous = NUTSKernelResults(value[:, 0], [gradient], step_sizes, *[None] * 7)
        position, results = kernel.one_step(position, previous, seed=keys[1:])
        course = results.log_accept_ratio, results.leapfrogs_taken
        ending = results.has_divergence, results.reach_max_depth, results.energy
        columns = [tf.cast(column, tf.float64)[:, None] for column in (*course, *ending)]
        state = position, results.target_log_prob[:, None], results.grads_target_log_prob[0]
        return tf.concat([*state, *columns], axis=1)

    with tf.Graph().as_default() as graph, tf.experimental.function_executor_type(_EXECUTOR):
        packed = tf.compat.v1.placeholder(tf.float64, [n_chains, 2 * size + 2])
        keys = tf.compat.v1.placeholder(tf.int32, [3])
        result = transition(packed, keys)
    return _callable(_session(graph), result, [packed, keys])


def _callable(session: Any, result: Any, inputs: list[Any]) -> Callable[..., Array]:
    """A function from the inputs' values to the result's."""
    # The public way parses its arguments afresh at each call, which is a tenth of a transition.
    if not hasattr(session, "_make_callable_from_options"):
        return cast(Callable[..., Array], session.make_callable(result, inputs))
    options = config_pb2.CallableOptions(feed=[each.name for each in inputs], fetch=[result.name])
    run = session._make_callable_from_options(options)
    return lambda *values: run(*values)[0]


def _session(graph: Any) -> Any:
    """Make a session that works in the caller's thread, since the operations are too tiny to share.

    A `tf.function` could do that only through process-wide settings.
    """
    threads = {"inter_op_parallelism_threads": -1, "intra_op_parallelism_threads": 1}
    config = tf.compat.v1.ConfigProto(**threads, device_count={"GPU": 0})
    config.experimental.executor_type = _EXECUTOR
    # Much of this graph's work is on constants. Other optimisations take longer than they save.
    config.graph_options.rewrite_options.optimizers.append("constfold")
    config.graph_options.rewrite_options.meta_optimizer_iterations = 1
    return tf.compat.v1.Session(graph=graph, config=config)


def _is_forked() -> bool:
    """Whether this process is a worker that `multiprocessing` started by forking."""
    is_worker = multiprocessing.parent_process() is not None
    return is_worker and multiprocessing.get_start_method(allow_none=True) == "fork"
