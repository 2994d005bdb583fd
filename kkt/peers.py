"""The points at which a back end that holds only part of a chain must hear from the other parts."""

from kkt.faults import Fault
from kkt.kernels.arrays import Blocks, Matrix, Vector
from kkt.kernels.fields import Callback
from kkt.kernels.structs import MutableStruct
from kkt.measures import Direction, Merit


class Peers(MutableStruct):
    """A kernel sets the field above a callback, calls it, and reads the whole chain's value back."""

    offset: int  # of this part's first stage in the chain

    fault: Fault
    share_fault: Callback

    excess: float  # of negative eigenvalues
    join_spans: Callback

    vectors: Blocks  # the whole span's G and B go in, and its ENTRY and EXIT_MULTIPLIER come back
    sweep_spans: Callback

    point: Matrix
    exchange_ends: Callback  # fills in the problem's entry mean, and the next
    next_multipliers: Vector  # of the link after this part's last stage

    merit: Merit
    combine_merits: Callback

    direction: Direction
    combine_directions: Callback

    def __init__(self) -> None:
        """The pool's subclass gives the callbacks."""
