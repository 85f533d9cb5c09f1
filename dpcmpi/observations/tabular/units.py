"""Declared units, and how to bring values to degrees Celsius, metres and decibars."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Conversion(NamedTuple):
    """Standard value = (value + offset) * scale."""

    scale: float = 1.0
    offset: float = 0.0

    def apply(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        if self == Conversion():
            return values
        with np.errstate(over="ignore", invalid="ignore"):
            return ((values + self.offset) * self.scale).round(10)


def _table(*entries: tuple[str, Conversion]) -> dict[str, Conversion]:
    return {name: conversion for names, conversion in entries for name in names.split(",")}


_SAME, _NEGATED = Conversion(), Conversion(-1.0)
_CONVERSIONS = {
    "temperature": _table(
        (",c,celsius,centigrade,ipts68,its68", _SAME),
        ("k,kelvin,kelvins", Conversion(1.0, -273.15)),
        ("f,fahrenheit", Conversion(5 / 9, -32.0)),
    ),
    "salinity": _table(
        (",psu,pss,pss78,ppt,1,1e3,0001,gkg,permille,unitless,dimensionless", _SAME)
    ),
    "depth": _table(
        (",m,meter,meters,metre,metres", _SAME),
        ("cm", Conversion(0.01)),
        ("km", Conversion(1000.0)),
        ("ft,feet,foot", Conversion(0.3048)),
        ("fathom,fathoms,fm", Conversion(1.8288)),
    ),
    "pressure": _table(
        (",dbar,dbars,db,decibar,decibars", _SAME),
        ("bar", Conversion(10.0)),
        ("pa", Conversion(1e-4)),
        ("kpa", Conversion(0.1)),
        ("mpa", Conversion(100.0)),
        ("psi", Conversion(0.689476)),
    ),
    "lon": _table((",e,east,dd,dec,decimal,0360,wgs84", _SAME), ("w,west", _NEGATED)),
    "lat": _table((",n,north,dd,dec,decimal,wgs84", _SAME), ("s,south", _NEGATED)),
}
_STANDARD = {"temperature": "degree_Celsius", "salinity": "1", "depth": "m", "pressure": "dbar"}
_UDUNITS = {
    "umol/kg": "umol kg-1",
    "micromole/kg": "umol kg-1",
    "umol/l": "umol L-1",
    "mmol/m3": "mmol m-3",
    "ml/l": "mL L-1",
    "mg/l": "mg L-1",
    "ug/l": "ug L-1",
    "mg/m3": "mg m-3",
    "kg/m3": "kg m-3",
    "m/s": "m s-1",
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("dbar", "decibar"), "dbar"),
}


def _bare(unit: str) -> str:
    """A unit without its punctuation and the word for degrees."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°").replace("˚", "°")).casefold()
    text = re.sub(r"degrees?|degs?|its.?90|^o(?=[cfk]$)", "", text)
    return re.sub(r"[^a-z0-9]", "", text)


def conversion(role: str, unit: str) -> Conversion | None:
    """How to convert from a unit, or None if it is not one that this role is known to have."""
    if role not in _CONVERSIONS:
        return _SAME
    parts = [bare for part in re.split(r"[][(),;]", unit) if (bare := _bare(part))]
    known = _CONVERSIONS[role]
    return next((known[name] for name in (_bare(unit), *parts) if name in known), None)


def is_unit(role: str, text: str) -> bool:
    """Whether the end of a name is a unit. A bare number there is that of a second sensor."""
    return role in _CONVERSIONS and not text.isdigit() and conversion(role, text) is not None


def is_air_pressure(unit: str) -> bool:
    return _bare(unit) in ("hpa", "mb", "mbar", "millibar", "millibars", "mmhg", "inhg")


def tidy(unit: str) -> str:
    """One spelling for the usual ways of writing a unit."""
    text = unicodedata.normalize("NFKC", unit).casefold().replace("μ", "u").replace("^", "")
    text = re.sub(r"[ .]([a-z]+)-(\d)", r"/\1\2", text.strip()).removesuffix("1") or text
    return _UDUNITS.get(text, text)


def standard_unit(quantity: str) -> str | None:
    """The unit to which a quantity is converted."""
    return _STANDARD.get(quantity)


def udunits(variables: Sequence[str], declared: Mapping[str, str]) -> dict[str, str]:
    """The units of those variables for which a UDUNITS spelling is known."""
    known = {*_STANDARD.values(), *_UDUNITS.values()}
    found = {name: declared.get(name, _STANDARD.get(name, "")) for name in variables}
    return {name: unit for name, unit in found.items() if unit in known}
