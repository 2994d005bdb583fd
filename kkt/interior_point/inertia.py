"""Factor the KKT matrix so that its step leads towards a minimum."""

from kkt.backend import Backend
from kkt.faults import SINGULAR_MATRIX
from kkt.kernels.compiled import kernel

_FIRST = 1e-4  # regularisation, as are the next two
_LEAST = 1e-12
_MOST = 1e16


@kernel
def factor(backend: Backend) -> None:
    backend.condense(exact=True, regularisation=0.0, bounds=True)
    correct_inertia(backend, bounds=True)


@kernel
def correct_inertia(backend: Backend, bounds: bool) -> None:
    """Finish an exact factor if its inertia is right, and else one that is changed as little as will do.

    A likelihood is a sum of squares, so Gauss-Newton comes first. With free variables the cost may have no
    curvature of its own. The equations' is then kept, and the regularisation starts from a third of the last.
    """
    keeps_curvature = backend.has_free_variables
    regularisation = 0.0
    if keeps_curvature:
        regularisation = max(backend.regularisation / 3, _LEAST) if backend.regularisation else _FIRST
    while backend.reduce() != 0 and not backend.has_failed():
        if regularisation > _MOST:
            backend.fail(SINGULAR_MATRIX)
        backend.condense(exact=keeps_curvature, regularisation=regularisation, bounds=bounds)
        regularisation = 10 * regularisation or _FIRST
