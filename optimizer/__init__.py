"""View selection, allocation and bit loading: pure mathematics."""

from optimizer.allocation import Allocation, AllocationProblem, allocate
from optimizer.batch import Allocations, allocate_batch, allocate_draws
from optimizer.custom import check_loading, load_assigned, load_equal_power
from optimizer.infeasible import InfeasibleError
from optimizer.loading import Loading, LoadingProblem, load_bits
from optimizer.modem_table import ModemTable
from optimizer.relaxation import Relaxation, solve_relaxation

__all__ = [
    "Allocation",
    "AllocationProblem",
    "Allocations",
    "InfeasibleError",
    "Loading",
    "LoadingProblem",
    "ModemTable",
    "Relaxation",
    "allocate",
    "allocate_batch",
    "allocate_draws",
    "check_loading",
    "load_assigned",
    "load_bits",
    "load_equal_power",
    "solve_relaxation",
]
