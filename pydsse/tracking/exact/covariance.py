"""What an update does with P, whether that is written out or kept in factors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pydsse.kernels.compiler import allocating_routine
from pydsse.tracking.exact import dense, factored
from pydsse.tracking.exact.dense import Gaussian, Measurements, Weights

Estimate = Gaussian | factored.Factored


def _for_both(of_dense: Callable[..., Any], of_factored: Callable[..., Any]) -> Callable[..., Any]:
    """A routine that is compiled as the one of the two which suits its first argument."""

    def either(estimate: Any, *arguments: Any) -> Any:
        raise NotImplementedError

    @overload(either, strict=False)
    def choose(estimate: Any, *_: Any) -> Callable[..., Any]:
        own = of_dense if estimate.instance_class is Gaussian else of_factored
        return lambda estimate, *arguments: own(estimate, *arguments)

    return either


_cross = _for_both(dense.cross, factored.cross)
predict = _for_both(dense.predict, factored.predict)
widen = _for_both(dense.widen, factored.widen)


@allocating_routine
def weigh(estimate: Estimate, measured: Measurements) -> Weights:
    cross = _cross(estimate, measured.jacobian)
    total, noise = np.dot(cross, measured.jacobian.T), measured.noise.copy()
    variance = np.empty(len(noise))
    for i in range(len(noise)):
        noise[i, i] += measured.nonlinearity[i] * total[i, i]
        for j in range(len(noise)):
            total[i, j] += noise[i, j]
        variance[i] = total[i, i]
    return Weights(cross, noise, variance, np.ascontiguousarray(np.linalg.inv(total)))
