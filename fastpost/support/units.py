"""OpenMM's quantities as plain numbers, in its own units: nm and kJ/mol."""

import sys
from collections.abc import Sequence
from typing import Any

GAS_CONSTANT = 0.00831446261815324  # In kJ/mol/K.
HOW_HOT = (
    f"give kT in kJ/mol, which is {300 * GAS_CONSTANT:.4g} at 300 K, or as "
    "unit.MOLAR_GAS_CONSTANT_R * 300 * unit.kelvin"
)


def _unit_of(value: Any) -> Any:
    """The module `openmm.unit`, if the value is one of its quantities."""
    unit = sys.modules.get("openmm.unit")
    return unit if unit is not None and unit.is_quantity(value) else None


class UnitError(ValueError):
    """A quantity has a unit that would be dropped."""


def refuse_other_units(name: str, value: Any) -> None:
    """NumPy drops a quantity's unit, also within lists. That is right only for OpenMM's own units.

    Others are not converted, since only the user knows in which units their functions work.
    """
    if "openmm.unit" not in sys.modules:
        return
    if unit := _unit_of(value):
        own = value.unit.in_unit_system(unit.md_unit_system)
        if abs(value.unit.conversion_factor_to(own) - 1) > 1e-12:
            raise UnitError(
                f"{name} is in {value.unit}, and that unit would be lost; give plain numbers, such "
                "as .value_in_unit_system(unit.md_unit_system) gives in nm, radians and kJ/mol"
            )
    elif isinstance(value, Sequence) and not isinstance(value, str | bytes):
        for item in value:
            if not isinstance(item, int | float):
                refuse_other_units(name, item)


def refuse_any(name: str, value: Any) -> None:
    """For an argument that takes plain numbers only, also within lists and dicts."""
    if _unit_of(value):
        raise UnitError(
            f"{name} is in {value.unit}; give plain numbers, in the coordinates' own units"
        )
    if "openmm.unit" in sys.modules and isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            refuse_any(name, item)


def lengths(name: str, value: Any) -> Any:
    """In nm, also within lists. What has no unit stays as it is."""
    if isinstance(value, list | tuple) and "openmm.unit" in sys.modules:
        return [lengths(name, item) for item in value]
    if (unit := _unit_of(value)) is None:
        return value
    if not value.unit.is_compatible(unit.nanometer):
        raise ValueError(f"{name} is in {value.unit}, which is not a length; give it in nm")
    return value.value_in_unit(unit.nanometer)


def energy(name: str, value: Any) -> Any:
    """In kJ/mol, from an energy of a mole or of one molecule. What has no unit stays as it is."""
    if (unit := _unit_of(value)) is None:
        return value
    for scaled in (value, value * unit.AVOGADRO_CONSTANT_NA):
        if unit.is_quantity(scaled) and scaled.unit.is_compatible(unit.kilojoule_per_mole):
            return scaled.value_in_unit(unit.kilojoule_per_mole)
    raise ValueError(f"{name}={str(value)!r} will not do; it is not an energy, so {HOW_HOT}")
