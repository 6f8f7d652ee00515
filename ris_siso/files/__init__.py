"""Users' files: scenarios, captures, recordings, analysers' sweeps, surveyed points and ray lists."""

from .band import measure_response
from .captures import Capture, read_capture, read_recording, write_capture
from .conventions import Conventions
from .misreadings import locate_capture
from .points import read_points
from .ray_files import read_rays, read_site
from .recordings import locate_recording
from .scenario_files import read_scenario, write_scenario
from .sionna import rays_from_sionna
from .sweeps import read_sweeps
from .text import FileError

__all__ = [
    "Capture",
    "Conventions",
    "FileError",
    "locate_capture",
    "locate_recording",
    "measure_response",
    "rays_from_sionna",
    "read_capture",
    "read_points",
    "read_rays",
    "read_recording",
    "read_scenario",
    "read_site",
    "read_sweeps",
    "write_capture",
    "write_scenario",
]
