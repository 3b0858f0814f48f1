"""Import other libraries without their side effects on the user's process."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress


@contextmanager
def quiet_import(**variables: str) -> Iterator[None]:
    """Hide warnings and set environment `variables` for the duration of an import.

    Afterwards those variables are restored, and any that the imported library added are removed.
    """
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update({name: before[name] for name in variables if name in before})


@contextmanager
def without_notices(pattern: bytes) -> Iterator[None]:
    """Hold back standard error, and at the end pass on the lines that do not match `pattern`.

    After an exception every line is passed on. This works on the file descriptor, since compiled
    code does not write through `sys.stderr`.
    """
    with ExitStack() as stack:
        try:
            original = stack.enter_context(open(os.dup(2), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())
        except OSError:
            held = None
        if held is None:
            yield
            return
        os.dup2(held.fileno(), 2)
        succeeded = False
        try:
            yield
            succeeded = True
        finally:
            os.dup2(original.fileno(), 2)
            held.seek(0)
            with suppress(OSError):
                original.writelines(x for x in held if not (succeeded and re.match(pattern, x)))
