"""What CF's attributes say of a column, in netCDF or in NCCSV."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpcmpi.observations.batch import VERTICAL
from dpcmpi.observations.tabular import schemes
from dpcmpi.observations.tabular.fields import Field
from dpcmpi.observations.tabular.units import conversion
from dpcmpi.observations.tabular.vocabulary import meaning_of_code

_CF_ROLES = {"profile_id": "profile", "trajectory_id": "cruise", "timeseries_id": "station"}
_SENSOR_DEPTH = re.compile(
    r"(?i)((sensor|inst|instrument)_)?(nominal_)?(?<=_)depth|geospatial_vertical_min"
)


def describe(name: str, attrs: Mapping[str, Any]) -> Field:
    """A column with its unit, its meaning and, if it holds flags, their scheme."""
    text = {key: value.strip() for key, value in attrs.items() if isinstance(value, str)}
    field = Field(name, str(attrs.get("units", "")).strip(), _meaning(text))
    field.title, field.positive = text.get("long_name", ""), text.get("positive", "").lower()
    field.meanings = _flag_meanings(attrs)
    field.tells_faults = schemes.tells_faults(str(attrs.get("flag_meanings", "")))
    as_letters = field.meanings.get("49", "").startswith("good")
    if name.endswith("SEADATANET_QC") or as_letters:
        return schemes.with_scheme(field, "SeaDataNet")
    if field.meanings:
        field.scheme, field.good = "CF", schemes.good_meanings(field.meanings)
    elif text.get("standard_name") == "aggregate_quality_flag":
        return schemes.with_scheme(field, "QARTOD")
    return field


def stated_depth(attrs: Mapping[str, Any]) -> list[str]:
    """A warning, if attributes put values that have no vertical coordinate well under water."""
    for name, value in attrs.items():
        number = re.match(r"-?\d+\.?\d*", str(value))
        if _SENSOR_DEPTH.fullmatch(name) and number and 10 < abs(float(number[0])) < 9999:
            return [
                f"its attribute {name} is {number[0]}, but no variable gives a depth, so the rows "
                "are taken to be at the chosen level; leave the file out if they are not"
            ]
    return []


def _meaning(text: Mapping[str, str]) -> str:
    if meaning := text.get("standard_name") or _CF_ROLES.get(text.get("cf_role", "")):
        return meaning
    unit, axis = text.get("units", ""), text.get("axis")
    if direction := re.fullmatch(r"degrees?_?(e|n)(ast|orth)?", unit, re.IGNORECASE):
        return "longitude" if direction[1] in "eE" else "latitude"
    if axis == "Z" and unit:
        return next((role for role in VERTICAL if conversion(role, unit)), "")
    if axis == "T":
        return "time"
    in_comment = re.search(r"SDN:P(01|35)::\w+", text.get("comment", ""))  # as ODV exports it
    return meaning_of_code(text.get("sdn_parameter_urn") or (in_comment[0] if in_comment else ""))


def _flag_meanings(attrs: Mapping[str, Any]) -> dict[str, str]:
    if "flag_values" not in attrs or "flag_masks" in attrs:
        return {}
    listed = " ".join(map(str, np.ravel(attrs["flag_values"]))).replace(".0", "")
    flags = [re.sub(r"(?<=\d)u?[bsi]$", "", flag) for flag in re.findall(r"-?\w+", listed)]
    text = " ".join(map(str, np.ravel(attrs.get("flag_meanings", ""))))
    phrases = re.split(r"\s*[,;]\s*", text.strip())
    return dict(zip(flags, phrases if len(phrases) == len(flags) else text.split(), strict=False))
