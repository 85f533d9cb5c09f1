"""The codes of SeaDataNet's parameter vocabulary P01 that name what we read."""

import re

_MEANINGS = {
    r"TEMP(PR|ET|ST|CC|CU|MB|S6|S9|RT|SZ)\w\w|PSST\w{4}": "sea_water_temperature",
    r"PSAL\w{4}|PSLTZZ01|SSAL\w{4}|ODSDM021": "sea_water_salinity",
    r"ADEPZZ01|DEPHPR\w\w|DEPHCV01": "depth",
    r"PRESPR01|PRESPS\w\w": "sea_water_pressure",
    r"MBAN\w{4}": "sea_floor_depth",
    r"CDTA\w{4}|CTMP\w{4}": "air_temperature",
}


def meaning_of_code(code: str) -> str:
    """The CF standard name for a code such as SDN:P01::TEMPPR01, or the empty text."""
    code = code.rpartition(":")[2].strip()
    return next((name for codes, name in _MEANINGS.items() if re.fullmatch(codes, code)), "")
