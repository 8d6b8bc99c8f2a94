"""Choosing a route that can answer, fits in memory and finishes, before anything is allocated for it."""

from dataclasses import replace
from typing import NamedTuple

from ..runtime.errors import InputError
from ..runtime.memory import require_memory
from ..solvers.als.route import AlsRoute
from ..solvers.kernel.route import KernelRoute
from ..solvers.options import Options
from ..solvers.question import Question
from ..solvers.route import Route

ROUTES: tuple[type[Route], ...] = AlsRoute, KernelRoute
METHODS = "auto", *(method for route in ROUTES for method in route.methods)

_PATIENCE = 300  # modelled seconds of ALS, past which "auto" takes the kernel route
_CANDIDATE_COLUMNS = 8


class Plan(NamedTuple):
    route: Route
    rival: Route | None = None


def plan(question: Question, options: Options) -> Plan:
    limit, size, rank = options.memory_limit, question.size, question.rank
    als, kernel = AlsRoute(question, options), KernelRoute(question, options)
    if options.method != "auto":
        route = kernel if options.method == "kernel" else als
        if objection := route.objection():
            raise InputError(f"method={options.method!r} does not suit: {objection}")
        advice = "method='kernel' would fit" if kernel.cost().memory <= limit else "lower the rank"
        require_memory(route.cost().memory, limit, str(question), advice)
        return Plan(route)
    # A kernel of more columns than S has rank says little.
    suitable = [als, kernel] if size - rank - 1 <= rank else [als]
    fitting = [route for route in suitable if route.cost().memory <= limit]
    needed = min(route.cost().memory for route in suitable)
    require_memory(needed, limit, str(question), "lower the rank, or raise memory_limit")
    if kernel in fitting and (
        als not in fitting or (size - rank <= size // 10 and als.cost().seconds > _PATIENCE)
    ):
        return Plan(kernel)
    if kernel in fitting and size - rank <= _CANDIDATE_COLUMNS and options.max_iter is None:
        return Plan(als, KernelRoute(question, replace(options, max_kernel_degree=0, start="spectral")))
    return Plan(als)
