"""Type names shared across the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

#: A symbolic PyTensor variable. Its operators carry no annotations.
Tensor: TypeAlias = Any

#: A pandas or polars frame. polars is optional, so the union cannot be spelt out.
Frame: TypeAlias = Any

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
