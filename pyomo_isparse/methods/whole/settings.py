"""Checks the option `highs_options`, which reaches HiGHS on the whole model."""

from __future__ import annotations

from typing import Any

import highspy

from pyomo_isparse.backends.select import is_highs
from pyomo_isparse.errors import OptionError
from pyomo_isparse.options import Options

#: HiGHS's options that the solve has under names of its own.
_OURS = {
    "time_limit": "time_limit",
    "mip_rel_gap": "rel_gap",
    "mip_abs_gap": "abs_gap",
    "threads": "threads",
    "output_flag": "tee",
    "log_file": "logfile",
}
#: With these, HiGHS would solve another problem, or stop in a way that the solve takes for failure.
_MISLEADING = {
    *("objective_bound", "objective_target", "solve_relaxation", "infinite_bound", "infinite_cost"),
    *("small_matrix_value", "large_matrix_value", "mip_max_nodes", "mip_max_leaves"),
    *("mip_max_stall_nodes", "mip_max_improving_sols", "qp_regularization_value", "run_centring"),
    *("user_objective_scale", "user_bound_scale", "user_cost_scale"),
    "simplex_unscaled_solution_strategy",
}


def check_highs_options(options: Options) -> None:
    """Raise `OptionError` for a setting that HiGHS lacks, or that the solve could not honour."""
    if not options.highs_options:
        return
    if not is_highs(options.master_solver):
        raise OptionError(
            "Option 'highs_options' is given, but 'master_solver' is not HiGHS, and solves the "
            "whole model in its place. Leave one of them out."
        )
    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    for name, value in options.highs_options.items():
        default = highs.getOptionValue(name)[1]
        if name in _OURS:
            fault = f"Use the option '{_OURS[name]}' instead."
        elif name in _MISLEADING or name.endswith("_iteration_limit"):
            fault = "It would change the problem or cut the solve short. Use 'time_limit' to stop."
        elif highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            fault = "HiGHS has no such option, or does not take that value. See its documentation."
        elif name.endswith("_tolerance") and highs.getOptionValue(name)[1] > default:
            fault = f"A bound must rest on it, so it may be tighter than {default}, but no looser."
        else:
            continue
        raise OptionError(f"Option 'highs_options' sets {name} to {value!r}. {fault}")
