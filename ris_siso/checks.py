"""Checks on what users pass in. Each error names the field and says what would be accepted."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def real_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """`value` as finite float64 numbers of that shape; -1 stands for any length."""
    wanted = " x ".join("n" if n < 0 else str(n) for n in shape) + " real numbers" if shape else "a number"
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    fits = array.ndim == len(shape) and all(n in (-1, m) for n, m in zip(shape, array.shape, strict=True))
    if array.dtype.kind not in "iuf" or not fits:
        shown = f"an array of shape {array.shape}" if array.size > 9 else " ".join(repr(value).split())
        raise ValueError(f"{name} must be {wanted}, not {shown}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; give finite numbers")
    return array.astype(float)


def complex_array(name: str, value: Any) -> Array:
    """`value` as finite complex numbers, in single precision only if it came so."""
    array = np.asarray(value)
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must be an array of numbers, not of {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; give finite numbers")
    single = array.dtype in (np.float32, np.complex64)
    return np.asarray(array, np.complex64 if single else np.complex128)


def number(name: str, value: Any) -> float:
    return float(real_array(name, value, ()))


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        raise ValueError(f"{name} must be {'zero or more' if or_zero else 'above zero'}, not {value}")
    return result


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number; 3000.0 counts as one."""
    result = number(name, value)
    if not result.is_integer() or result < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value}")
    return int(value)


def vector(name: str, value: Any) -> tuple[float, ...]:
    return tuple(real_array(name, value, (3,)).tolist())


def choice(name: str, value: Any, options: Iterable[Any]) -> None:
    options = tuple(options)
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def flag(name: str, value: Any) -> bool:
    choice(name, value, (True, False))
    return bool(value)


def convert(instance: Any, check: Callable[..., Any], *names: str, or_none: bool = False, **options: Any) -> None:
    """Give each of these fields of a frozen dataclass what `check(name, value, **options)` makes of it."""
    for name in names:
        if (value := getattr(instance, name)) is not None or not or_none:
            object.__setattr__(instance, name, check(name, value, **options))


def unknown_name(kind: str, name: str, known: Iterable[str]) -> ValueError:
    """The error for a misspelled name, with the nearest known one."""
    spellings = {key.lower(): key for key in known}
    nearest = get_close_matches(name.lower(), spellings, n=1, cutoff=0)
    return ValueError(f"unknown {kind} {name!r}" + (f"; did you mean {spellings[nearest[0]]!r}?" if nearest else ""))
