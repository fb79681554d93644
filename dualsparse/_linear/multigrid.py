"""Our settings for multigrid, and which of them give way to the user's."""

import re

from dualsparse._linear.hierarchy import COARSEST
from dualsparse._petsc.options import Options

_OUR_LEVELS = {"pc_type": "mg"}
_GAMG = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": COARSEST}
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# Forward sweeps going down and backward ones coming up: as good for half the smoothing work.
_ONE_WAY_SWEEPS = {
    "pc_mg_distinct_smoothup": True,
    "mg_levels_pc_sor_local_forward": True,
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_up_pc_type": "sor",
    "mg_levels_up_pc_sor_local_backward": True,
}
# The same step as `preonly`, which would cost a global reduction in every cycle.
_COARSE_STEP = {
    "mg_coarse_ksp_type": "richardson",
    "mg_coarse_ksp_max_it": 1,
    "mg_coarse_ksp_norm_type": "none",
}

# Each group works only as a whole: an undamped Richardson step suits SOR, and diverges with Jacobi.
# So a group is left out, for PETSc's defaults, if one of the user's options matches its pattern.
_OTHER_SMOOTHER = "mg_(levels|fine)_.*(ksp_type|pc_type|chebyshev|esteig|jacobi)"
_GROUPS = ((_SMOOTHER, _OTHER_SMOOTHER), (_COARSE_STEP, "mg_coarse_"))
_SYMMETRIC_GROUPS = (*_GROUPS, (_ONE_WAY_SWEEPS, "mg_(levels|fine)_"))


def multigrid_defaults(symmetric: bool, user: Options) -> Options:
    """On our own levels, unless the user's options are written for GAMG."""
    is_gamg = user.get("pc_type") == "gamg" or _mentions(user, "pc_gamg_|pc_mg_|mg_")
    defaults: Options = dict(_GAMG if is_gamg else _OUR_LEVELS)
    for group, pattern in _SYMMETRIC_GROUPS if symmetric else _GROUPS:
        if not _mentions(user, pattern):
            defaults |= group
    return defaults


def configures_solver(user: Options) -> bool:
    """Whether any option is for the PDE's solver, which is then the user's choice."""
    return _mentions(user, "ksp_|pc_|mg_|mat_")


def may_shift_in_place(user: Options) -> bool:
    """Whether the levels' diagonals may change without a new set-up by PETSc.

    Our smoother needs none. Others keep factors or eigenvalue estimates, which would go stale.
    """
    return "pc_gamg_reuse_interpolation" not in user and not _mentions(user, _OTHER_SMOOTHER)


def _mentions(user: Options, pattern: str) -> bool:
    return any(re.match(pattern, name) for name in user)
