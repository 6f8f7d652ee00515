"""Users' own functions in a sweep: their names, how they are called, and how they reach a worker."""

import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import CodeType
from typing import Any

import cloudpickle
import joblib
import numpy as np

from .. import checks
from ..estimators import Estimate
from ..geometry import ChannelParameters

Plugin = Callable[..., Any]


class PluginError(ValueError):
    """A user's function raised, or returned the wrong thing. From `sweep`, `results` holds the trials that finished."""

    results: Any = None


def name_of(function: Any) -> str:
    if isinstance(function, partial) and not hasattr(function, "__name__"):
        given = [*map(repr, function.args), *(f"{key}={value!r}" for key, value in function.keywords.items())]
        return name_of(function.func) + f"({', '.join(given)})" * bool(given)
    return str(getattr(function, "__name__", type(function).__name__))


def version_of(function: Any) -> Any:
    """Its attribute `version`, by which its author promises that it gives the same numbers as before; or None."""
    return getattr(function, "version", version_of(function.func) if isinstance(function, partial) else None)


def _traits(value: Any, depth: int = 8) -> Any:
    """A function's code and the constants bound to it. What it finds through global names is not among them."""
    if isinstance(value, int | float | complex | str | bytes | np.ndarray | np.generic | None):
        return value
    if isinstance(value, CodeType):
        parts: list[Any] = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, partial):
        parts = [value.func, value.args, tuple(value.keywords.items())]
    elif hasattr(value, "__code__"):
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        named = tuple((value.__kwdefaults__ or {}).items())
        parts = [value.__code__, value.__defaults__, named, cells, getattr(value, "__self__", None)]
    elif isinstance(value, tuple | list | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    else:
        parts = [type(value).__call__ if callable(value) else None, getattr(value, "__dict__", None)]
    return [type(value).__name__, *(_traits(part, depth - 1) for part in parts if depth)]


@dataclass(frozen=True)
class Stored:
    """What a store knows of a function. `code` tells an edit of the function itself that kept its version."""

    function: str
    version: str
    code: str

    @classmethod
    def of(cls, function: Plugin) -> "Stored":
        if isinstance(function, cls):
            return function
        version = version_of(function)
        return cls(name_of(function), str(version), "" if version is None else joblib.hash(_traits(function)))

    def __call__(self, *_: Any) -> None:
        raise ValueError(f"a stored setting holds only the name of {self.function}; put the function itself there")


@contextmanager
def blamed(role: str, function: Plugin) -> Iterator[None]:
    """Around a call of the function, and the checks of what it returns."""
    try:
        yield
    except Exception as error:
        raise PluginError(f"the {role} {name_of(function)} failed: {type(error).__name__}: {error}") from error


def as_estimate(returned: Any) -> Estimate:
    """A bare position counts as reliable, and says nothing of the clock and the velocity."""
    if not isinstance(returned, Estimate):
        position_m = checks.real_array("what it returned, if no Estimate,", returned, (3,))
        return Estimate(position_m, np.nan, np.full(3, np.nan), ChannelParameters(*[np.nan] * 6), True)
    checks.real_array("its position_m", returned.position_m, (3,))
    for name, shape in {
        "clock_bias_s": (),
        "velocity_m_s": (3,),
        "reliable": (),
        "position_covariance_m2": (3, 3),
    }.items():
        value = getattr(returned, name)
        if np.shape(value) != shape and (value is not None or name != "position_covariance_m2"):
            raise ValueError(f"its {name} has shape {np.shape(value)}, and should have {shape}")
    return returned


def pickled_as_it_is(value: Any) -> bytes:
    """With the code of the user's own modules, which a worker may lack, or hold in the form before the last edit."""
    installed = (*(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")), *site.getsitepackages())
    already = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in sys.modules.copy().items()
        if (file := str(getattr(module, "__dict__", {}).get("__file__"))).endswith(".py")
        and not file.startswith((*installed, site.getusersitepackages()))
        and name == module.__name__
        and name.partition(".")[0] not in ("ris_siso", "__main__", *already)
    ]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        with suppress(TypeError, pickle.PicklingError):  # a module that holds a lock or a file can only be imported
            return bytes(cloudpickle.dumps(value))
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError) as error:
        raise PluginError(f"your function cannot be sent to a worker ({error}); pass workers=1") from error
