"""Localization of a moving single-antenna user with one base station and one reconfigurable surface."""

from importlib.metadata import version

from .bounds import Bounds, error_bounds, fisher_information, joint_bounds
from .calibration import calibrate
from .channel import narrowband_validity, simulate
from .codebooks import Codebook, directional_codebook, focused_codebook, random_codebook
from .estimators import Estimate, locate
from .estimators.likelihood.joint import combine
from .geometry import ChannelParameters, channel_parameters
from .hardware import Hardware
from .misspecified import MisspecifiedBounds, misspecified_bounds
from .nr import nr_symbol_times, prs_comb
from .paths import FittedPath, FittedPaths
from .rays import Multipath, Rays, line_of_sight, room_rays, scattered_rays, scatterers_on_disc
from .released import keep_old_paths as _keep_old_paths
from .scenario import TABLE_I, Prior, Scenario, User

__version__ = version("ris-siso")
_keep_old_paths()

__all__ = [
    "TABLE_I",
    "Bounds",
    "ChannelParameters",
    "Codebook",
    "Estimate",
    "FittedPath",
    "FittedPaths",
    "Hardware",
    "MisspecifiedBounds",
    "Multipath",
    "Prior",
    "Rays",
    "Scenario",
    "User",
    "calibrate",
    "channel_parameters",
    "combine",
    "directional_codebook",
    "error_bounds",
    "fisher_information",
    "focused_codebook",
    "joint_bounds",
    "line_of_sight",
    "locate",
    "misspecified_bounds",
    "narrowband_validity",
    "nr_symbol_times",
    "prs_comb",
    "random_codebook",
    "room_rays",
    "scattered_rays",
    "scatterers_on_disc",
    "simulate",
]
