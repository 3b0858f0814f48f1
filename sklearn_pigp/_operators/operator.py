"""The user's handle on a set of equations."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._base.settings import Configurable
from .latex import typeset
from .system import System, as_list, read_system


class DifferentialOperator(Configurable):
    """Linear differential equations, typed as text.

    Parameters
    ----------
    equations : str or list of str
        Arithmetic, `pi`, `sin cos exp log sqrt tanh`, and derivatives of fields such as
        `diff(u, t)`, `diff(u, x, 2)` and `diff(u, x, y)`. An equation whose left side is a new
        name defines an output. Any other is a law, which holds everywhere in `domain`.
    inputs : list of str
        The independent variables, such as `["t", "x"]`.
    parameters : dict, optional
        For each physical parameter: a number, a prior, or another parameter's name.
    fields : list of str, optional
        The unknown functions. A single one is found from the text.
    conditions : list of str, optional
        Equations that hold at a place, such as `"diff(u, x) = 0 at x = 0.3"`.
    domain : dict, optional
        `(low, high)` by input: where laws and conditions are enforced. The default is the range
        of the training inputs and the conditions.

    Examples
    --------
    >>> from sklearn_pigp.priors import Uniform
    >>> DifferentialOperator(
    ...     "Q = P / R + C * diff(P, t)", ["t"], {"R": Uniform(0.5, 3), "C": 1.1}
    ... ).outputs
    ['P', 'Q']
    """

    def __init__(
        self,
        equations: str | Sequence[str],
        inputs: Sequence[str],
        parameters: Mapping[str, Any] | None = None,
        *,
        fields: Sequence[str] | None = None,
        conditions: Sequence[str] | None = None,
        domain: Mapping[str, tuple[Any, Any]] | None = None,
    ) -> None:
        self.equations = equations
        self.inputs = inputs
        self.parameters = parameters
        self.fields = fields
        self.conditions = conditions
        self.domain = domain
        self._system()

    @property
    def outputs(self) -> list[str]:
        """Everything that can be measured or predicted: the fields, then the defined outputs."""
        return list(self._system().outputs)

    def _system(self) -> System:
        # Parsed anew each time, so that the object holds and pickles only what the user gave.
        return read_system(**self.get_params(deep=False))

    def _repr_latex_(self) -> str:
        return typeset(as_list(self.equations), as_list(self.conditions), self._system())
