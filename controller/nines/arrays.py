"""Names for the array types that the numerical code passes around."""

import numpy as np
import numpy.typing as npt

__all__ = ["Floats", "Indices", "Mask"]

Floats = npt.NDArray[np.float64]
Indices = npt.NDArray[np.intp]
Mask = npt.NDArray[np.bool_]
