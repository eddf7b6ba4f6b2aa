"""The options of OSQP, SCS, Clarabel and PIQP. Their tolerances and limits are taken, and their tuning is ignored."""

import warnings
from typing import Any

from l2qp.errors import OptionError

# A solver with several tolerances ends only when all are met. So the tightest counts, and that may be the default.
TOLERANCES = {
    "eps": ("eps_abs", "eps_rel"),
    "tol_feas": ("eps_abs", "eps_rel"),
    "tol_gap_abs": ("eps_abs",),
    "tol_gap_rel": ("eps_rel",),
    "eps_duality_gap_abs": ("eps_abs",),
    "eps_duality_gap_rel": ("eps_rel",),
}
LIMITS = {"max_iters": "max_iter", "time_limit_secs": "time_limit", "max_threads": "threads", "num_threads": "threads"}
NO_LIMIT_AT_ZERO = ("time_limit_secs", "max_threads", "num_threads")

OSQP = """adaptive_rho adaptive_rho_fraction adaptive_rho_interval adaptive_rho_tolerance alpha cg_max_iter cg_precond
cg_preconditioner cg_tol_fraction cg_tol_reduction check_dualgap check_termination delta eps_dual_inf eps_prim_inf
linsys_solver polish_refine_iter polishing rho rho_is_vec scaled_termination scaling sigma solver_type warm_starting"""
SCS = """acceleration_interval acceleration_lookback acceleration_regularization acceleration_relaxation
acceleration_type_1 adaptive_scale cudss eps_infeas gpu linear_solver log_csv_filename mkl normalize rho_x scale
use_indirect write_data_filename"""
CLARABEL = """accept_unknown chordal_decomposition_compact chordal_decomposition_complete_dual
chordal_decomposition_enable chordal_decomposition_merge_method direct_kkt_solver direct_solve_method
dynamic_regularization_delta dynamic_regularization_enable dynamic_regularization_eps equilibrate_enable
equilibrate_max_iter equilibrate_max_scaling equilibrate_min_scaling input_sparse_dropzeros iterative_refinement_abstol
iterative_refinement_enable iterative_refinement_max_iter iterative_refinement_reltol iterative_refinement_stop_ratio
linesearch_backtrack_step max_step_fraction min_switch_step_length min_terminate_step_length pardiso_iparm
pardiso_verbose presolve_enable reduced_tol_feas reduced_tol_gap_abs reduced_tol_gap_rel reduced_tol_infeas_abs
reduced_tol_infeas_rel reduced_tol_ktratio static_regularization_constant static_regularization_enable
static_regularization_proportional tol_infeas_abs tol_infeas_rel tol_ktratio"""
PIQP = """check_duality_gap compute_timings delta_init eps_primal_inf infeasibility_threshold
iterative_refinement_always_enabled iterative_refinement_eps_abs iterative_refinement_eps_rel
iterative_refinement_min_improvement_rate iterative_refinement_static_regularization_eps
iterative_refinement_static_regularization_rel kkt_solver max_factor_retires preconditioner_iter
preconditioner_reuse_on_update preconditioner_scale_cost reg_finetune_dual_update_threshold reg_finetune_lower_limit
reg_finetune_primal_update_threshold reg_lower_limit rho_init tau"""
DIFFCP = "mode n_jobs_backward n_jobs_forward solve_method"
TUNING = frozenset(" ".join((OSQP, SCS, CLARABEL, PIQP, DIFFCP)).split())
PEER_NAMES = frozenset((*TOLERANCES, *LIMITS, *TUNING, "backend"))
PIQP_BACKENDS = ("dense", "sparse")


def translated(options: dict[str, Any], default_tolerance: float) -> dict[str, Any]:
    """With l2qp's own names alone. The tolerances and limits have been checked to be numbers."""
    ignored = [
        name for name, value in options.items() if name in TUNING or (name == "backend" and str(value) in PIQP_BACKENDS)
    ]
    own = {name: value for name, value in options.items() if name not in (*ignored, *TOLERANCES, *LIMITS)}
    for ours in ("eps_abs", "eps_rel"):
        names = [name for name, meant in TOLERANCES.items() if name in options and ours in meant]
        is_whole = ours in own or "eps" in names or ("tol_feas" in names and len(names) > 1)
        if names:
            own[ours] = min(
                *(options[name] for name in names), own.get(ours, float("inf") if is_whole else default_tolerance)
            )
    for name, ours in LIMITS.items():
        if (
            name in options
            and (options[name] or name not in NO_LIMIT_AT_ZERO)
            and own.setdefault(ours, options[name]) != options[name]
        ):
            raise OptionError(f"{name} and {ours} are one option, but are {options[name]!r} and {own[ours]!r}")
    if ignored:
        warnings.warn(f"l2qp ignores these options, which tune other solvers: {', '.join(ignored)}", stacklevel=2)
    return own
