"""Monte Carlo: one driver, `sweep`, and the paper's figures written as sweeps."""

from .driver import sweep
from .setting import Setting

__all__ = ["Setting", "sweep"]
