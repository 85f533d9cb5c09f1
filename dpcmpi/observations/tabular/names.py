"""The names that people give to columns, and which column plays which role."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Sequence

from dpcmpi.errors import InputError
from dpcmpi.observations.batch import VERTICAL, Request
from dpcmpi.observations.tabular import units
from dpcmpi.observations.tabular.fields import Field

# For each role, names in tiers parted by "|". An earlier tier wins; a tie is refused.
_NAMES = {
    "lon": "lon longitude | long lng obslon longitud longitudine laenge länge | x",
    "lat": "lat latitude | obslat latitud latitudine breite | y",
    "time": "yyyy_mm_ddthh_mm_ss_sss yyyy_mm_ddthh_mm_ss yyyy_mm_ddthh_mm time"
    " | datetime date_time timestamp time_stamp juld obstime time_iso8601 iso_datetime event_date"
    " date_and_time datetimeutc hh_mm hh_mm_ss hhmm time_of_day zeit uhrzeit heure hora"
    " | decimal_year decyear",
    "date": "date | yyyy_mm_dd yyyymmdd mon_day_yr mm_dd_yyyy dd_mm_yyyy datum fecha",
    "year": "year | yr yyyy jahr annee année",
    "month": "month | mon mo monat mois | mm",
    "day": "day | dy dd tag jour",
    "day_of_year": "day_of_year | doy yearday year_day yday",
    "hour": "hour | hr hh hours",
    "minute": "minute | minutes | min",
    "second": "second | seconds sec",
    "depth": "depth | deph dep obsdepth deph_corrected adepzz01 tiefe profondeur profundidad"
    " depth_below_surface | z altitude",
    "pressure": "pressure | pres press prs ctdprs prespr01 prdm | pres_adjusted",
    "temperature": "temperature | temp sst ctdtmp temppr01 tempet01 tempst01 t090c wtmp watertemp"
    " temperatur temperatura température | temp_adjusted t",
    "salinity": "salinity | sal psal salt sss ctdsal psal_corrected psltzz01 psalst01 sal00"
    " salinite salinité salinidad salzgehalt | salnty psal_adjusted s",
    "error": "error | sd std stdev std_dev stddev standard_deviation stderr standard_error"
    " uncertainty obs_error error_sd err",
    "platform": "platform | platform_number platform_code platform_id | platform_name ship"
    " ship_name | vessel ship_id callsign call_sign wmo wmo_id float float_id buoy buoy_id glider",
    "instrument": "instrument | instrument_type | probe_type probe wmo_inst_type | gear",
    "cruise": "cruise | expocode cruise_id sdn_cruise | cruise_name trajectory",
    "station": "station | stnnbr station_id sdn_station | stn station_name station_number",
    "cast": "cast | castno cast_id cast_number cast_no",
    "profile": "profile | profile_id wod_unique_cast | profile_number profile_no",
    "cycle": "cycle_number | cycle",
    "direction": "direction",
    "lon_minutes": "lon_min lon_minutes long_min longitude_min longitude_minutes",
    "lat_minutes": "lat_min lat_minutes latitude_min latitude_minutes",
    "lon_hemisphere": "ew e_w lon_hem lon_hemisphere lon_dir long_dir longitude_hemisphere",
    "lat_hemisphere": "ns n_s lat_hem lat_hemisphere lat_dir latitude_hemisphere",
    "flag": "flag qc qc_flag quality_flag qf",
}
_TIERS = {
    role: {name: tier for tier, names in enumerate(text.split("|")) for name in names.split()}
    for role, text in _NAMES.items()
}
_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "altitude": "depth",
    "sea_water_pressure": "pressure",
    "sea_water_pressure_due_to_sea_water": "pressure",
    "sea_water_temperature": "temperature",
    "sea_surface_temperature": "temperature",
    "sea_water_salinity": "salinity",
    "sea_water_practical_salinity": "salinity",
    "sea_surface_salinity": "salinity",
}
_NOT_SEA_WATER = re.compile(r"air_|sea_floor|status_flag|standard_error")
_FILLER = re.compile(
    r"(?<![^_])(sea|water|seawater|ocean|surface|in_?situ|its_?90|body|of|in|the|ctd|practical|decimal"
    r"|observed|observation|obs|measured|sample|sampling|utc|gmt)(_|$)"
)
QUANTITIES = ("temperature", "salinity")
_MEASURED = (*QUANTITIES, *VERTICAL)
_ELSEWHERE = re.compile(r"\b(air|bottom|sea ?(bed|floor)|potential|dew|bulb)\b", re.IGNORECASE)
_DESCRIPTIVE = [role for role in _TIERS if role not in QUANTITIES]
_HARMLESS_TIES = ("platform", "instrument", "cruise", "station", "cast", "flag", "minute")


@functools.lru_cache(4096)
def key_of(name: str) -> str:
    """A name in lower case, with one underscore between its words."""
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return "_".join(re.findall(r"[^\W_]+", spaced.casefold())).replace("dd_thh", "ddthh")


@functools.lru_cache(4096)
def split_header(header: str) -> tuple[str, str]:
    """The key of a header, and the unit that it gives in brackets."""
    header = re.sub(r":(METAVAR|PRIMARYVAR|FLOAT|DOUBLE|INTEGER|TEXT)\b.*", "", header, flags=re.I)
    match = re.match(r"([^(\[]+)[(\[](.*)[)\]]\s*$", unicodedata.normalize("NFKC", header), re.S)
    return (key_of(match[1]), match[2].strip()) if match else (key_of(header), "")


@functools.lru_cache(65536)
def _match(role: str, key: str) -> tuple[float, str] | None:
    """How well a key names a role (lower is better), and any unit at its end, as in temp_degF."""
    words = key.split("_")
    for count in range(len(words), max(len(words) - 4, 0), -1):
        stem, unit = "_".join(words[:count]), "_".join(words[count:])
        if unit and not units.is_unit(role, unit):
            continue
        for spelling, penalty in ((stem, 0), (_FILLER.sub("", stem).strip("_"), 0.5)):
            if spelling in _TIERS[role]:
                tier = _TIERS[role][spelling] + penalty
                return (min(tier, 1) if tier < 2 else tier) + 0.1 * bool(unit), unit
    return None


def quantity_of(variable: str) -> str | None:
    """Whether a variable is temperature or salinity, under any of their unmistakable names."""
    key = split_header(variable)[0]
    return next((name for name in QUANTITIES if len(key) > 1 and _match(name, key)), None)


def unit_of(field: Field, role: str) -> str:
    """The unit that a column declares, in any of the usual places."""
    key, bracketed = split_header(field.name)
    match = _match(role, key) if role in _TIERS else None
    return field.unit or bracketed or (match[1] if match else "")


def names_position(headers: Sequence[str], request: Request) -> bool:
    """Whether some cells name a longitude and a latitude."""
    fields = [Field(header) for header in headers if 0 < len(header) < 200]
    chosen = request.selection.column
    return all(
        _named(fields, chosen.get(role, "")) or _candidates(fields, role) for role in ("lon", "lat")
    )


def _named(fields: Sequence[Field], name: str) -> list[int]:
    """The columns that the user may mean by a name: the closest spellings only."""
    tests = (
        lambda header: header.strip() == name.strip(),
        lambda header: key_of(header) == key_of(name),
        lambda header: split_header(header)[0] == key_of(name),
    )
    for test in tests if name else ():
        if found := [index for index, field in enumerate(fields) if test(field.name)]:
            return found
    return []


def _candidates(fields: Sequence[Field], role: str, taken: Sequence[int] = ()) -> list[int]:
    """The columns that name a role best."""
    scores = {}
    for index, field in enumerate(fields):
        if field.hidden or index in taken or _NOT_SEA_WATER.search(field.meaning):
            continue
        if role in _MEASURED and _ELSEWHERE.search(split_header(field.name)[1]):
            continue
        if role == "pressure" and units.is_air_pressure(unit_of(field, role)):
            continue
        if match := _match(role, split_header(field.name)[0]):
            scores[index] = match[0]
        if _STANDARD_NAMES.get(field.meaning, field.meaning) == role:
            scores[index] = min(scores.get(index, 2), 1.5) - 0.2
    return [index for index, score in scores.items() if score == min(scores.values())]


def list_columns(fields: Sequence[Field]) -> str:
    names = [field.name.strip()[:40] for field in fields if field.name.strip() and not field.hidden]
    return ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")


def find_roles(fields: Sequence[Field], request: Request, strict: bool = True) -> dict[str, int]:
    """The position of the column for each role and each variable that has one.

    Unless `strict` is off, two equally good columns for one role are an error.
    """
    chosen, selection = _chosen(fields, request), request.selection
    interpolates = (selection.depth, selection.pressure, selection.isopycnal) != (None,) * 3
    roles = {role: found[0] for role, found in chosen.items() if found}
    for role in (*request.measured, *_DESCRIPTIVE):
        if role in chosen:
            continue
        if role in request.measured:
            quantity = quantity_of(role)
            found = [] if role == quantity else _named(fields, role)
            found = found or (_candidates(fields, quantity) if quantity else [])
        else:
            found = _own_error(fields, roles, request) if role == "error" else []
            taken = [] if role in VERTICAL and interpolates else list(roles.values())
            found = found or _candidates(fields, role, taken)
        if len(found) > 1 and strict and role not in _HARMLESS_TIES:
            names = " and ".join(f"'{fields[index].name}'" for index in found[:4])
            raise InputError(
                f"{request.name}: {names} could each be {role}; "
                f"choose with --column {role}=NAME, or give them different names"
            )
        if found:
            roles[role] = found[0]
    return roles


def _own_error(fields: Sequence[Field], roles: dict[str, int], request: Request) -> list[int]:
    """Columns such as temperature_sd, for a single variable."""
    variables = request.selection.variables
    if len(variables) > 1 or variables[0] not in roles:
        return []
    stems = {split_header(fields[roles[variables[0]]].name)[0], key_of(variables[0])}
    keys = {
        key
        for stem in stems
        for word in _TIERS["error"]
        for key in (f"{stem}_{word}", f"{word}_{stem}")
    }
    return [at for at, field in enumerate(fields) if split_header(field.name)[0] in keys]


def _choices(request: Request) -> dict[str, str]:
    """The roles and names of --column that matter here."""
    choices, known = {}, [*_TIERS, *request.measured]
    for role, name in request.selection.column.items():
        role = {"longitude": "lon", "latitude": "lat"}.get(role, role)
        if role in request.measured or (role in known and role not in QUANTITIES):
            choices[role] = name
        elif role not in known and not request.points:
            nearest = difflib.get_close_matches(role, known, n=1, cutoff=0)[0]
            raise InputError(f"--column {role}={name}: no such role; the nearest is '{nearest}'")
    return choices


def _chosen(fields: Sequence[Field], request: Request) -> dict[str, list[int]]:
    """The columns that --column names. An empty name leaves a role without a column."""
    choices = _choices(request)
    found = {role: _named(fields, name) for role, name in choices.items()}
    return {role: found[role] for role, name in choices.items() if found[role] or not name}


def unmatched_columns(fields: Sequence[Field], request: Request) -> dict[str, str]:
    """A message for each --column that names none of these fields."""
    return {
        role: f"--column {role}={name}: no such column; there are: {list_columns(fields)}"
        for role, name in _choices(request).items()
        if name and not _named(fields, name)
    }
