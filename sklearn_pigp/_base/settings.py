"""scikit-learn's `get_params` and `set_params`, for objects that are not estimators.

As in scikit-learn, a path such as `kernel__amplitude` names a nested setting. Here a path may also
lead into a dict, as `parameters__R` does.
"""

import copy
import inspect
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from .messages import listed, suggestion


def publish(module: str, *classes: type) -> None:
    """Set each class's module to a public one, so that pickles outlive moves between files."""
    for cls in classes:
        cls.__module__ = module


def nested_items(prefix: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The `prefix__key` settings inside a dict or a configurable object, at any depth."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield f"{prefix}__{key}", item
            yield from nested_items(f"{prefix}__{key}", item)
    elif hasattr(value, "get_params") and not isinstance(value, type):
        for key, item in value.get_params(deep=True).items():
            yield f"{prefix}__{key}", item


def replaced(container: Any, path: str, value: Any) -> Any:
    """A copy of `container` with the setting at `path` replaced."""
    if hasattr(container, "set_params"):
        return copy.deepcopy(container).set_params(**{path: value})
    if container is not None and not isinstance(container, Mapping):
        raise ValueError(f"Cannot set {path!r} inside {container!r}. Give a dict there first.")
    entries = dict(container or {})
    key, _, rest = path.partition("__")
    entries[key] = replaced(entries.get(key), rest, value) if rest else value
    return entries


class Configurable:
    """A base class whose settings, equality and `repr` follow the signature of `__init__`.

    A subclass stores each argument of `__init__`, unchanged, under the argument's own name.
    """

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        arguments = list(inspect.signature(cls.__init__).parameters.values())[1:]
        return {
            argument.name: argument.default
            for argument in arguments
            if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings by name; with `deep`, also those nested inside them."""
        params = {name: getattr(self, name) for name in self._defaults()}
        if deep:
            for name, value in list(params.items()):
                params.update(nested_items(name, value))
        return params

    def set_params(self, **params: Any) -> Self:
        """Change settings, nested ones by `outer__inner`. An invalid change alters nothing."""
        settings = self.get_params(deep=False)
        for path in sorted(params, key=lambda path: path.count("__")):
            name, _, rest = path.partition("__")
            if name not in settings:
                raise ValueError(
                    f"{type(self).__name__} has no setting {name!r}; it has {listed(settings)}."
                    + suggestion(name, settings)
                )
            settings[name] = replaced(settings[name], rest, params[path]) if rest else params[path]
        vars(self).update(vars(type(self)(**settings)))
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Configurable) or type(self) is not type(other):
            return NotImplemented
        return _by_value(self.get_params(deep=False)) == _by_value(other.get_params(deep=False))

    def __repr__(self) -> str:
        defaults = self._defaults()
        shown = [
            f"{name}={value!r}"
            for name, value in self.get_params(deep=False).items()
            if value is not defaults[name]
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _by_value(value: Any) -> Any:
    """A form of a setting that compares equal whenever the contents do, be they list or array."""
    if isinstance(value, Mapping):
        return {key: _by_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_by_value(item) for item in value]
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        # SciPy's frozen distributions compare by identity.
        return value.dist.name, value.args, value.kwds
    return value
