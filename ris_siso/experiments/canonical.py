"""A setting as the one text that names it in a store, on every machine and in every release."""

import json
from dataclasses import asdict, fields, is_dataclass
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from .plugins import Stored

T = TypeVar("T")

# The fields of release 1.0.1, which wrote them all. Never extend this: a later field is written only where it
# differs from its default, so that adding it leaves the stored trials their names.
_ALWAYS_WRITTEN = {
    "Scenario": "carrier_hz subcarrier_spacing_hz n_subcarriers n_symbols cyclic_prefix_s ris_shape element_spacing_m "
    "bs_position_m ris_position_m ris_rotation tx_power_dbm noise_psd_dbm_hz noise_figure_db light_speed_m_s "
    "element_gain_exponent",
    "Setting": "scenario position_m velocity_m_s clock_bias_s codebook prior_radius_m paired phase_bits n_scatterers "
    "channel method",
}


def _is_default(instance: Any, name: str) -> bool:
    """Whether leaving the field out gives it this value, also where the class converts or derives its default."""
    others = {field.name: getattr(instance, field.name) for field in fields(instance) if field.init}
    value = others.pop(name)
    if value == instance.__dataclass_fields__[name].default:
        return True
    try:
        return bool(getattr(type(instance)(**others), name) == value)
    except (TypeError, ValueError):  # the others are not valid without it
        return False


def written_fields(instance: Any) -> dict[str, Any]:
    """The fields of a dataclass that its text holds."""
    always = {name for cls in type(instance).__mro__ for name in _ALWAYS_WRITTEN.get(cls.__name__, "").split()}
    names = (field.name for field in fields(instance) if field.init)
    return {name: getattr(instance, name) for name in names if name in always or not _is_default(instance, name)}


def _rounded(value: Any) -> Any:
    """Floats to 12 digits, so that a last-digit difference between machines is not another setting."""
    if callable(value):
        return asdict(Stored.of(value))
    if is_dataclass(value):
        return {name: _rounded(item) for name, item in written_fields(value).items()}
    if isinstance(value, tuple):
        return [_rounded(item) for item in value]
    if isinstance(value, complex):
        return {"real": _rounded(value.real), "imag": _rounded(value.imag)}
    return float(f"{value:.12g}") + 0.0 if isinstance(value, float) else value


def to_json(instance: Any) -> str:
    return json.dumps(_rounded(instance), sort_keys=True)


def _rebuilt(hint: Any, value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_rebuilt(hint, item) for item in value)
    if not isinstance(value, dict):
        return value
    if value.keys() == {"real", "imag"}:
        return complex(**value)
    if value.keys() == {"function", "version", "code"}:
        return Stored(**value)
    cls: Any = next(option for option in (hint, *get_args(hint)) if is_dataclass(option))
    hints = get_type_hints(cls)
    values = {name: _rebuilt(hints.get(name), item) for name, item in value.items()}
    instance = cls(**values)
    # A scenario makes its rounded rotation exact again, which can move the twelfth digit and so the text.
    if "ris_rotation" in values and np.allclose(instance.ris_rotation, values["ris_rotation"], rtol=0, atol=1e-10):
        object.__setattr__(instance, "ris_rotation", tuple(tuple(map(float, row)) for row in values["ris_rotation"]))
    return instance


def from_json(cls: type[T], text: str) -> T:
    """The inverse of `to_json`. A nested dataclass is known by its field's annotation."""
    return _rebuilt(cls, json.loads(text))
