"""`distance_curve`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ..core.budget import Stop
from ..runtime.errors import ConvergenceWarning, InputError, InputTypeError, warn
from .checks import whole_number
from .nearest import implied_structure, nearest, with_defaults
from .options import checked_options, require_any_rank
from .posing import opened
from .result import Result


def distance_curve(P: Any, ranks: Iterable[int], **options: Any) -> list[Result]:
    """`nearest` at each distinct rank, ascending, each started from the result before it.

    So the distances do not increase. Ctrl-C, the callback or a lack of memory ends the curve early.

    Parameters
    ----------
    P, **options
        As for `nearest`, except `checkpoint`. They hold for each rank, and `start` for the first.
    ranks : iterable of int
        Those past the size count as the size. For a skew S, odd ones round down.

    Returns
    -------
    list of Result

    Examples
    --------
    >>> from sparse_gears.gallery import random_skew
    >>> [result.rank for result in distance_curve(random_skew(8, 1), range(1, 7))]
    [0, 2, 4, 6]
    """
    if not isinstance(ranks, Iterable) or isinstance(ranks, str):
        raise InputTypeError(f"ranks must be a sequence of whole numbers, not {ranks!r}")
    if not (wanted := sorted({whole_number("rank", rank, 0) for rank in ranks})):
        raise InputError("ranks is empty")
    if options.get("checkpoint") is not None:
        raise InputError("a checkpoint belongs to one rank, so a curve cannot have one")
    results: list[Result] = []
    require_any_rank(options.get("structure"), options.get("weights"))
    P = list(P) if isinstance(P, Iterator) else P
    if options.get("structure") is None:
        options["structure"] = implied_structure(P, checked_options(with_defaults(options)))
    with opened(P, **options) as K:
        options["structure"], step = K.structure, 2 if K.structure == "skew" else 1
        for rank in sorted({min(rank, *K.shape) // step * step for rank in wanted}):
            try:
                result = nearest(K, rank, **options)
            except (KeyboardInterrupt, MemoryError) as error:
                if not results:
                    raise
                warn(f"the curve ends before rank {rank}: {str(error) or 'interrupted'}", ConvergenceWarning)
                break
            if results and results[-1].skew_distance < result.skew_distance:  # as after a change of route
                ending = {name: getattr(result, name) for name in ("converged", "stop_reason", "stopped_by")}
                result = replace(results[-1], rank=rank, upper_bound=True, **ending)
            results.append(result)
            if result.stopped_by in (Stop.INTERRUPT, Stop.CALLBACK):
                break
            options["start"] = results[-1]
    return results
