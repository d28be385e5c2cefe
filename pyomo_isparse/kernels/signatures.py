"""The array types of kernels' arguments. A kernel is compiled ahead for the types it declares."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from pyomo_isparse.core.problem import Floats, Ints

Indices = NDArray[np.int32]
Codes = NDArray[np.int8]
#: The number is that of the dimensions. All other arrays have one.
Matrix = Annotated[Floats, 2]
IntMatrix = Annotated[Ints, 2]

#: numba's type for each argument of a call.
Signature = tuple[Any, ...]


class Uncompiled(Exception):
    """The cache lacks a kernel's code for the argument types `signature`."""

    def __init__(self, signature: Signature) -> None:
        super().__init__(signature)
        self.signature = signature
