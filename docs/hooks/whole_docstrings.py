"""A Griffe extension that shows each estimator's docstring as `help` does.

Griffe reads the source, where an estimator lists only its own settings. The shared ones join them
when the package is imported.
"""

import griffe

import sklearn_pigp


class WholeDocstrings(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        if cls.name.endswith("Regressor") and cls.name in sklearn_pigp.__all__:
            cls.docstring.value = getattr(sklearn_pigp, cls.name).__doc__
