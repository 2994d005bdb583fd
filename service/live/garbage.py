"""When the cycle collector runs. It stops every thread, for long if it walks all the libraries' objects."""

import gc

YOUNG_OBJECTS = 20_000  # more than the requests in progress hold, so that they start no collection


def make_collections_rare() -> None:
    gc.freeze()
    gc.set_threshold(YOUNG_OBJECTS)


def collect_dropped_solver() -> None:
    """A solver is few objects, in cycles, with large arrays. Rare collections would let those pile up."""
    if gc.get_threshold()[0] == YOUNG_OBJECTS:
        gc.collect()
