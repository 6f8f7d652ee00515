"""Monte Carlo: one driver, `sweep`, for anybody's experiment."""

from .driver import sweep
from .plugins import PluginError
from .setting import Setting

__all__ = ["PluginError", "Setting", "sweep"]
