"""What the demos share, so that each can keep to its physics."""

from common.command_line import parse, parser, plain_errors, poisson_flags
from common.meshes import layered_ball, on_sphere, pierced_disc
from common.printing import say, say_table
from common.reductions import bounding_box, integral, largest
from common.surfaces import boundary, discs, grid_of_pads

__all__ = [
    "boundary",
    "bounding_box",
    "discs",
    "grid_of_pads",
    "integral",
    "largest",
    "layered_ball",
    "on_sphere",
    "parse",
    "parser",
    "pierced_disc",
    "plain_errors",
    "poisson_flags",
    "say",
    "say_table",
]
