"""Which column plays which role, and the messages for when none does, or several."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence

from dpcmpi.errors import InputError
from dpcmpi.observations.batch import BED, BELOW_LIMIT, VERTICAL, Request, covariate_column
from dpcmpi.observations.tabular import units, vocabulary, zones
from dpcmpi.observations.tabular.fields import Field
from dpcmpi.observations.tabular.names import (
    HYDROGRAPHIC,
    NOT_THE_SAMPLE,
    TIME_ROLES,
    form_of,
    is_at_surface,
    key_of,
    match_role,
    quantity_of,
    split_header,
    unit_of,
    words_of,
    zone_of,
)
from dpcmpi.observations.tabular.vocabulary import FORMS, KINDS, QUANTITIES, ROLES, TERMS

_NOT_SEA_WATER = re.compile(
    r"air_|sea_floor|(status|quality)_flag|standard_error|projection|saturation|_and_nitrite"
)
_ELSEWHERE = re.compile(r"\b(air|bottom|sea ?(bed|floor)|dew|bulb)\b", re.IGNORECASE)
_AT_BED = re.compile(r"\b(near ?)?(bottom|bot|btm|(sea ?)?(bed|floor))\b")
_AT_GEAR = re.compile(r"\b(gear|net|trawl|tow|deep|at depth)\b")
_VALUE = re.compile(r"(result|measurement)?(measure)?(value)?")
_NUMBERED = re.compile(r"(meta)?var\d+")  # ODV's netCDF has the real names in long_name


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
        lambda field: field.name.strip() == name.strip(),
        lambda field: key_of(field.name) == key_of(name),
        lambda field: split_header(field.name)[0] == key_of(name),
        lambda field: key_of(field.name) == f"g2{key_of(name)}",  # GLODAP's prefix
        lambda field: _NUMBERED.fullmatch(field.name) and key_of(field.title) == key_of(name),
    )
    for test in tests if name else ():
        if found := [index for index, field in enumerate(fields) if test(field)]:
            return found
    return []


def _keys(fields: Sequence[Field]) -> list[str]:
    """The key of each column. Two letters are minutes or seconds only beside the larger unit.

    Elsewhere mm is the month, Mn manganese and SS suspended solids.
    """
    keys = [
        split_header(field.title if _NUMBERED.fullmatch(field.name) else field.name)[0]
        for field in fields
    ]

    def is_beside(at: int, role: str) -> bool:
        return any(match_role(role, key) for key in keys[max(at - 1, 0) : at + 2])

    if "mm" in keys and sum(bool(match_role("month", key)) for key in keys) > 1:
        keys = ["minute" if k == "mm" and is_beside(at, "hour") else k for at, k in enumerate(keys)]
    for short, role in ((("mn", "mi"), "hour"), (("ss",), "minute")):
        keys = ["" if k in short and not is_beside(at, role) else k for at, k in enumerate(keys)]
    return keys


def _is_other(field: Field, role: str) -> bool:
    """Whether a column says that it is not what its name suggests."""
    if role not in ("flag", BED) and _NOT_SEA_WATER.search(field.meaning):
        return True
    declared = vocabulary.role_of_meaning(field.meaning)
    if role in (*QUANTITIES, *VERTICAL) and declared not in ("", role):
        if declared in TERMS:
            return KINDS.get(declared) != role
        if role in FORMS and not match_role(role, key_of(declared)):
            return True
    if role in (*HYDROGRAPHIC, *VERTICAL) and _ELSEWHERE.search(split_header(field.name)[1]):
        return True
    if role == "depth":
        return field.meaning != "depth" and bool(NOT_THE_SAMPLE.search(field.title))
    return role == "pressure" and units.is_air_pressure(unit_of(field, role))


def _score(field: Field, key: str, role: str) -> float | None:
    """How well a column fits a role. Lower is better."""
    match = match_role(role, key)
    score = match[0] if match else None
    if role in QUANTITIES and match and 0.5 <= match[0] < 2:
        score = 1  # none of a quantity's usual names is surer than another
    if field.meaning and vocabulary.role_of_meaning(field.meaning) == role:
        planned = role == "depth" and is_nominal(field)
        score = 2.8 if planned else min(2 if score is None else score, 1.5) - 0.2
    elif score is None and not field.meaning and role in (*QUANTITIES, *VERTICAL, BED):
        titled = match_role(role, split_header(field.title)[0])
        score = 5 + titled[0] if titled and titled[0] < 2 else None
    if score is not None and role in TIME_ROLES and (zone := zone_of(field)):
        score += {zones.UTC: -4, zones.LOCAL: 0.3}.get(zone, 0.2)
    if score is not None and role in HYDROGRAPHIC and form_of(field, role) != role:
        score += 10
    return score


def is_nominal(field: Field) -> bool:
    """Whether a depth is the one that was planned."""
    return bool(re.search("nominal|_nom$|target|planned", key_of(f"{field.title} {field.name}")))


def scores(fields: Sequence[Field], role: str) -> dict[int, float]:
    """The columns that could play a role, and how well each fits."""
    return {
        at: score
        for at, (field, key) in enumerate(zip(fields, _keys(fields), strict=True))
        if not field.hidden
        if (score := _score(field, key, role)) is not None and not _is_other(field, role)
    }


def _candidates(fields: Sequence[Field], role: str, taken: Sequence[int] = ()) -> list[int]:
    """The columns that name a role best."""
    free = {at: score for at, score in scores(fields, role).items() if at not in taken}
    best = min(free.values(), default=0)
    return [at for at, score in free.items() if score == best]


def columns_for(fields: Sequence[Field], name: str) -> list[int]:
    """The columns that a user may mean: by their own name, or by that of their quantity."""
    found, quantity = [] if name in HYDROGRAPHIC else _named(fields, name), quantity_of(name)
    found = [at for at in found if name != quantity or not _is_other(fields[at], name)]
    return found or (_candidates(fields, quantity) if quantity else [])


def _variable_columns(fields: Sequence[Field], variable: str, request: Request) -> list[int]:
    """The columns of a variable at the level that is asked for."""
    selection, quantity = request.selection, quantity_of(variable)
    found = columns_for(fields, variable)
    if not found and variable == selection.variables[0] and _candidates(fields, "parameter"):
        keys = [key.replace("_", "") for key in _keys(fields)]
        return [at for at, key in enumerate(keys) if key and _VALUE.fullmatch(key)]
    is_named = quantity != variable and _named(fields, variable)
    if not quantity or is_named or not selection.is_below_surface or request.points:
        return found

    def placed(place: re.Pattern[str]) -> list[int]:
        words = [words_of(field.name) if selection.bottom else "" for field in fields]
        rest = [Field(place.sub("", each) if place.search(each) else "") for each in words]
        return _candidates(rest, quantity)

    surface = [at for at, field in enumerate(fields) if is_at_surface(field)]
    deeper = [at for at in found if at not in surface] or _candidates(fields, quantity, surface)
    at_gear = placed(_AT_GEAR)  # which may or may not have been on the bed
    return placed(_AT_BED) or ([*(deeper or found), *at_gear] if at_gear else deeper)


def quoted(fields: Sequence[Field], columns: Sequence[int], word: str = "and") -> str:
    names = [f"'{fields[at].name.strip()}'" for at in columns[:4]]
    return f" {word} ".join(names + ["others"] * (len(columns) > 4))


def lacking(fields: Sequence[Field], roles: Sequence[str], request: Request) -> str:
    """The message for some roles that have no column."""
    is_variable = roles[0] in request.measured
    remedy = " ".join(f"--column {role}=NAME" for role in roles)
    remedy += ", or choose another --variable" * is_variable
    remedy += ", or add the longitude and latitude if the file has none" * (len(roles) > 1)
    is_deep = is_variable and request.selection.is_below_surface
    what = " or ".join(roles) + " below the surface" * is_deep
    return f"no column for {what}; give {remedy}. There are: {list_columns(fields)}"


def require_position(fields: Sequence[Field], roles: Collection[str], request: Request) -> None:
    if absent := [role for role in ("lon", "lat") if role not in roles]:
        raise InputError(f"{request.name}: {lacking(fields, absent, request)}")


def ambiguity(fields: Sequence[Field], found: list[int], role: str, request: Request) -> InputError:
    return InputError(
        f"{request.name}: {quoted(fields, found)} could each be {role}; "
        f"choose with --column {role}=NAME, or give them different names"
    )


def list_columns(fields: Sequence[Field]) -> str:
    names = [
        field.name.strip()[:40] + f" ({field.title[:40]})" * bool(_NUMBERED.fullmatch(field.name))
        for field in fields
        if field.name.strip() and not field.hidden
    ]
    return ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")


def column_named(fields: Sequence[Field], name: str, flag: str, request: Request) -> int | None:
    """The column that an option names, by its own name or by that of its quantity."""
    if len(found := _named(fields, name) or columns_for(fields, name)) > 1:
        listed = quoted(fields, found)
        raise InputError(f"{request.name}: {flag} {name}: {listed} could each be it; name just one")
    return found[0] if found else None


def absence(fields: Sequence[Field], name: str) -> str:
    """The message for an option that names no column."""
    known = {field.name.strip().lower(): field.name.strip() for field in fields if not field.hidden}
    close = difflib.get_close_matches(name.lower(), known, n=3, cutoff=0.5)
    hint = "the nearest: " + ", ".join(f"'{known[each]}'" for each in close)
    return f"{name}: no such column; {hint if close else f'there are: {list_columns(fields)}'}"


def bed_columns(fields: Sequence[Field], roles: Mapping[str, int], request: Request) -> list[int]:
    """The columns that name the depth of the sea bed best."""
    if BED in request.selection.column:
        return _named(fields, request.selection.column[BED])
    stated = [at for at, field in enumerate(fields) if field.hidden and field.meaning == BED]
    chosen = "depth" in request.selection.column  # it may then be both
    taken = [
        at
        for role, at in roles.items()
        if role != "depth" or not chosen or match_role("depth", split_header(fields[at].name)[0])
    ]
    return _candidates(fields, BED, taken) or stated


def find_columns(fields: Sequence[Field], request: Request) -> dict[str, list[int]]:
    """The columns that suit each role and each variable best, where any does."""
    chosen = _choices(request)
    columns = {role: _named(fields, name) for role, name in chosen.items()}
    columns = {role: found for role, found in columns.items() if found or not chosen[role]}
    for role in (*request.measured, *ROLES):
        roles = {name: found[0] for name, found in columns.items() if found}
        if role in request.measured and role not in columns:
            columns[role] = _variable_columns(fields, role, request)
        elif role not in columns:
            found = _own_error(fields, roles, request) if role == "error" else []
            may_share = role in VERTICAL and request.selection.interpolates
            taken = [] if may_share else [*roles.values()]
            columns[role] = found or _candidates(fields, role, taken)
    return {role: found for role, found in columns.items() if found}


def find_roles(fields: Sequence[Field], request: Request) -> dict[str, int]:
    """The first of each role's best columns. `Layout` refuses a tie that matters."""
    return {role: found[0] for role, found in find_columns(fields, request).items()}


def _own_error(fields: Sequence[Field], roles: dict[str, int], request: Request) -> list[int]:
    """Columns such as temperature_sd, for a single variable."""
    variables = request.selection.variables
    if len(variables) > 1 or variables[0] not in roles:
        return []
    stems = {split_header(fields[roles[variables[0]]].name)[0], key_of(variables[0])}
    keys = {
        key
        for stem in stems
        for word in ROLES["error"].names.replace("|", "").split()
        for key in (f"{stem}_{word}", f"{word}_{stem}")
    }
    return [at for at, field in enumerate(fields) if split_header(field.name)[0] in keys]


def _choices(request: Request) -> dict[str, str]:
    """The roles and names of --column that matter here."""
    choices, known = {}, [*TERMS, *request.measured]
    for role, name in request.selection.column.items():
        role = {"longitude": "lon", "latitude": "lat"}.get(role, role)
        if role in request.measured or role in ROLES:
            choices[role] = name
        elif role not in known and not request.points:
            nearest = difflib.get_close_matches(role, known, n=1, cutoff=0)[0]
            raise InputError(f"--column {role}={name}: no such role; the nearest is '{nearest}'")
    return choices


def unmatched_columns(fields: Sequence[Field], request: Request) -> dict[str, str]:
    """A message for each option that names none of these fields."""
    selection = request.selection
    asked = {role: (f"--column {role}=", name) for role, name in _choices(request).items()}
    asked[BED] = f"--column {BED}=", selection.column.get(BED, "")
    asked[BELOW_LIMIT] = "--below-limit ", selection.below_limit or ""
    for name in selection.carried:
        asked[covariate_column(name)] = f"--{selection.carried_as(name)} ", name
    return {
        role: flag + absence(fields, name)
        for role, (flag, name) in asked.items()
        if name and not _named(fields, name)
    }
