"""Read models and calibration problems that were published in SBML and PEtab.

The readers only translate: what they return is an ordinary operator and table. They need
`pip install ".[petab]"`.
"""

from ._petab import read_petab
from ._sbml import read_sbml

__all__ = ["read_petab", "read_sbml"]
