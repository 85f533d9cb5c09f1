"""Small files in each format, made from one description of some casts."""

from typing import NamedTuple

import netCDF4
import numpy as np
import pandas as pd


class Cast(NamedTuple):
    number: int
    lon: float
    lat: float
    time: pd.Timestamp
    depth: list[float]
    temperature: list[float]
    flags: list[int]
    """0 is good."""


def random_casts(seed, count=6):
    """Casts in the open Atlantic, with times in hundredths of an hour."""
    rng, casts = np.random.default_rng(seed), []
    for number in range(101, 101 + count):
        levels = int(rng.integers(2, 12))
        hundredths = int(rng.integers(0, 2400 * 365 * 40))
        casts.append(
            Cast(
                number,
                round(rng.uniform(-50, -35), 3),
                round(rng.uniform(20, 36), 3),
                pd.Timestamp("1960-01-01") + pd.Timedelta(seconds=36 * hundredths),
                np.cumsum(rng.uniform(1, 9, levels)).round(1).tolist(),
                rng.uniform(-1.5, 29, levels).round(2).tolist(),
                [0, *(rng.random(levels - 1) < 0.2).astype(int).tolist()],
            )
        )
    return casts


def levels_of(casts, good_only=False):
    rows = [
        (cast.lon, cast.lat, cast.time, depth, value, cast.number, flag)
        for cast in casts
        for depth, value, flag in zip(cast.depth, cast.temperature, cast.flags, strict=True)
    ]
    names = ["lon", "lat", "time", "depth", "temperature", "profile", "flag"]
    frame = pd.DataFrame(rows, columns=names).astype({"time": "datetime64[s]"})
    return (
        frame[frame.flag == 0].drop(columns="flag").reset_index(drop=True) if good_only else frame
    )


def _hours(time):
    return (time - time.normalize()).total_seconds() / 3600


def _integer(value):
    return f"{len(str(value))}{value}"


def _real(value, decimals):
    digits = str(round(value * 10**decimals))
    return f"{len(digits.lstrip('-'))}{len(digits)}{decimals}{digits}"


def wod_cast(cast, iquod=False, day=None):
    """One cast in native ASCII, with salinity before temperature and always missing."""
    error, mark = ("1112", "0") if iquod else ("", "")
    time = cast.time
    body = f"{_integer(cast.number)}US{_integer(77)}{time.year}{time.month:2}"
    body += f"{time.day if day is None else day:2}{_real(_hours(time), 2)}"
    body += f"{_real(cast.lat, 3)}{error}{_real(cast.lon, 3)}{error}{_integer(len(cast.depth))}0 2"
    body += f"{_integer(2)}00{_integer(1)}0{_integer(1)}{_integer(5)}{_real(4, 0)}{mark}"
    secondary = f"{_integer(2)}{_integer(3)}{_real(412, 0)}{mark}{_integer(29)}{_real(2, 0)}{mark}"
    body += f"{_integer(5)}A  B {_integer(len(secondary))}{secondary}0"
    for depth, value, flag in zip(cast.depth, cast.temperature, cast.flags, strict=True):
        body += f"{_real(depth, 1)}00{error}-{_real(value, 2)}{flag}7{error}"
    size = next(n for n in range(len(body), len(body) + 12) if 1 + len(_integer(n) + body) <= n)
    text = (("Q" if iquod else "C") + _integer(size) + body).ljust(size)
    return "".join(text[at : at + 80].ljust(80) + "\n" for at in range(0, size, 80))


def wod_ascii(path, casts, iquod=False):
    path.write_text("".join(wod_cast(cast, iquod) for cast in casts))


def iquod_ascii(path, casts):
    wod_ascii(path, casts, iquod=True)


def wod_csv(path, casts):
    lines = []
    for cast in casts:
        time = cast.time
        lines += ["#" + "-" * 80 + ",", f"CAST    ,,{cast.number},WOD Unique Cast Number,WOD code,"]
        header = {"Latitude": cast.lat, "Longitude": cast.lon, "Year": time.year}
        header |= {"Month": time.month, "Day": time.day, "Time": round(_hours(time), 2)}
        lines += [f"{key:20},,{value:>12},,," for key, value in header.items()]
        lines += ["METADATA,", "probe_type ,,  2.,OCL_code,XBT, of a kind,"]
        lines += ["VARIABLES ,Depth ,F,O,Salinity ,F,O,Temperatur ,F,O,,"]
        lines += ["UNITS ,m , , ,PSS , , ,degrees C ,, , ,,", "Prof-Flag , ,0, , ,0, , ,0, ,,"]
        rows = zip(cast.depth, cast.temperature, cast.flags, strict=True)
        lines += [
            f"{n + 1:9},{z},0, ,**********,0, ,{t},{f}, ," for n, (z, t, f) in enumerate(rows)
        ]
        lines += ["END OF VARIABLES SECTION,", "BIOLOGY,", "1,5.,0, ,7.,0, ,9.,0, ,"]
    path.write_text("\n".join(lines) + "\n")


def odv(path, casts):
    lines = [
        "//<DataType>Profiles</DataType>",
        "//<subject>SDN:LOCAL:Sensor A</subject><object>SDN:P01::TEMPPR01</object>",
        "Cruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude [degrees_east]\t"
        "Latitude [degrees_north]\tBot. Depth [m]\tDepth [m]\tQV:SEADATANET\t"
        "Sensor A [degC]\tQV:SEADATANET",
    ]
    for cast in casts:
        station = (
            f"A1\t{cast.number}\tB\t{cast.time.isoformat()}\t{cast.lon % 360:.3f}\t{cast.lat}\t4000"
        )
        for depth, value, flag in zip(cast.depth, cast.temperature, cast.flags, strict=True):
            lines.append(f"{station}\t{depth}\t1\t{value}\t{4 if flag else 1}")
            station = "\t" * 6
    path.write_bytes("\r\n".join([*lines, ""]).encode())


def csv(path, casts):
    levels_of(casts, good_only=True).to_csv(path, index=False)


def split_csv(path, casts):
    """Local times in parts, decimal commas, a row of units, and the sea bed beside a pressure."""
    lines = ["Ship;yr;mon;day;hh (PST);mm;Lat;Lon;Depth;Pres;Temp;Temp flag_w;O2"]
    lines += [";;;;;;°N;°E;m;dbar;°C;;µM"]
    for row in levels_of(casts).itertuples():
        when = f"{row.time - pd.Timedelta(hours=8):%Y;%m;%d;%H;%M}"
        values = f"{row.lat};{row.lon};4000;{row.depth};{row.temperature};{2 + 2 * row.flag};210"
        lines.append(f"Hélène;{when};{values.replace('.', ',')}")
    path.write_text("\n".join(lines) + "\n", "utf-8")


def series_csv(path, casts):
    """A glider that dives from 1 to 41 m and climbs again once for each cast, and numbers none."""
    depth = np.tile([*range(1, 41, 8), *range(41, 1, -8)], len(casts))
    time = casts[0].time + pd.to_timedelta(np.arange(len(depth)), "min")
    columns = {"time": time, "lon": casts[0].lon + 1e-4 * np.arange(len(depth)), "lat": 30}
    pd.DataFrame(columns | {"depth": depth, "temp": 20 - depth / 10}).to_csv(path, index=False)


def xlsx(path, casts):
    with path.open("wb") as stream:
        levels_of(casts, good_only=True).to_excel(stream, index=False, engine="openpyxl")


def parquet(path, casts):
    levels_of(casts, good_only=True).to_parquet(path)


def netcdf(path, variables, kind="NETCDF3_CLASSIC"):
    """From {name: (dimensions, values, attributes)}."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, (dims, values, attrs) in variables.items():
            values = np.asarray(values)
            values = values.astype(np.int32) if values.dtype == np.int64 else values
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            attrs = dict(attrs)
            fill = attrs.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dims.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attrs)
            variable[...] = values


def letters(texts):
    return np.array(texts, "S").view("S1").reshape(len(texts), -1)


def _places(casts, dim, names=("lon", "lat", "time"), origin="1950-01-01"):
    days = [(cast.time - pd.Timestamp(origin)) / pd.Timedelta(days=1) for cast in casts]
    return {
        names[0]: (dim, [cast.lon for cast in casts], {"units": "degrees_east"}),
        names[1]: (dim, [cast.lat for cast in casts], {"units": "degrees_north"}),
        names[2]: (dim, days, {"units": f"days since {origin} 00:00:00 UTC"}),
    }


def padded(casts, name, fill):
    width = max(len(cast.depth) for cast in casts)
    return np.array([getattr(c, name) + [fill] * (width - len(c.depth)) for c in casts])


def _cf_samples(frame):
    flags = {"flag_values": np.int8([1, 4]), "flag_meanings": "good_data bad_data"}
    value = {"standard_name": "sea_water_temperature", "units": "K", "ancillary_variables": "q"}
    return {
        "height": ("obs", -frame.depth, {"axis": "Z", "positive": "up", "units": "m"}),
        "theta": ("obs", frame.temperature + 273.15, value),
        "q": ("obs", np.int8(1 + 3 * frame.flag), flags),
    }


def cf_contiguous(path, casts):
    sizes = ("cast", [len(cast.depth) for cast in casts], {"sample_dimension": "obs"})
    netcdf(path, _places(casts, "cast") | {"sizes": sizes} | _cf_samples(levels_of(casts)))


def cf_indexed(path, casts):
    frame = levels_of(casts)
    index = ("obs", casts[-1].number - frame.profile, {"instance_dimension": "cast"})
    netcdf(path, _places(casts[::-1], "cast") | {"parent": index} | _cf_samples(frame), "NETCDF4")


def wod_netcdf(path, casts):
    frame, sizes = levels_of(casts), [len(cast.depth) for cast in casts]
    variables = _places(casts, "casts", origin="1770-01-01") | {
        "wod_unique_cast": ("casts", [cast.number for cast in casts], {}),
        "dataset": ("casts strnlen", letters(["XBT"] * len(casts)), {}),
        "z": ("z_obs", frame.depth, {}),
        "z_row_size": ("casts", sizes, {"_FillValue": 0}),
        "Temperature": ("Temperature_obs", frame.temperature, {}),
        "Temperature_row_size": ("casts", sizes, {"_FillValue": 0}),
        "Temperature_WODflag": ("Temperature_obs", np.int8(frame.flag), {}),
        "Salinity": ("Salinity_obs", np.full(sizes[-1], 35.0), {}),
        "Salinity_row_size": ("casts", [0] * (len(casts) - 1) + sizes[-1:], {"_FillValue": 0}),
    }
    netcdf(path, variables, "NETCDF4")


def en4(path, casts):
    both, fill = "N_PROF N_LEVELS", {"_FillValue": 99999.0}
    flags = np.choose(padded(casts, "flags", 2), [b"1", b"4", b"0"])
    good = ("N_PROF", np.full(len(casts), b"1"), {})
    variables = _places(casts, "N_PROF", ("LONGITUDE", "LATITUDE", "JULD")) | {
        "DEPH_CORRECTED": (both, padded(casts, "depth", 99999), fill),
        "TEMP": (both, padded(casts, "temperature", 99999), fill),
        "POTM_CORRECTED": (both, np.minimum(padded(casts, "temperature", 1e6) - 0.1, 99999), fill),
        "POTM_CORRECTED_QC": (both, flags, {}),
        "PROFILE_POTM_QC": good,
        "POSITION_QC": good,
    }
    netcdf(path, variables)


def argo(path, modes, raw, adjusted, raw_flags, adjusted_flags, position_flags=None):
    """Profiles of two levels, ten days apart. Flags are texts, one for each profile."""
    both, fill, count = "N_PROF N_LEVELS", {"_FillValue": 99999.0}, len(modes)
    pressure, ones = np.tile([4.0, 20.0], (count, 1)), letters(["11"] * count)
    variables = {
        "PLATFORM_NUMBER": ("N_PROF STRING8", letters(["6900001 "] * count), {}),
        "DATA_MODE": ("N_PROF", letters([modes])[0], {}),
        "JULD": ("N_PROF", 20_000.0 + 10 * np.arange(count), {"units": "days since 1950-01-01"}),
        "JULD_QC": ("N_PROF", letters(["8" * count])[0], {}),
        "POSITION_QC": ("N_PROF", letters([position_flags or "1" * count])[0], {}),
        "LONGITUDE": ("N_PROF", np.full(count, -40.0), fill),
        "LATITUDE": ("N_PROF", np.full(count, 30.0), fill),
        "PRES": (both, pressure, fill),
        "PRES_QC": (both, ones, {}),
        "PRES_ADJUSTED": (both, pressure + 1, fill),
        "PRES_ADJUSTED_QC": (both, ones, {}),
        "TEMP": (both, np.float64(raw), fill),
        "TEMP_QC": (both, letters(raw_flags), {}),
        "TEMP_ADJUSTED": (both, np.float64(adjusted), fill),
        "TEMP_ADJUSTED_QC": (both, letters(adjusted_flags), {}),
    }
    netcdf(path, variables)


def imma_report(time, lon, lat, sst, trimming=None, day=None, method=1):
    day = time.day if day is None else day
    line = f"{time.year}{time.month:2}{day:>2}{round(100 * _hours(time)):4}"
    line += f"{round(100 * lat):5}{round(100 * lon) % 36000:6} 1{int(bool(trimming))}"
    line = f"{line:34}{'KGJX':9}".ljust(83) + f"{method:2}{round(10 * sst):4}"
    return f"{line:108}" + (f"{' 165':18} 0{'':20}{trimming}".ljust(65) if trimming else "") + "\n"


def whp_bottle(path, casts):
    lines = ["BOTTLE,20200101TEST", "# a comment, with latitude, longitude and commas"]
    lines += [
        "EXPOCODE,STNNBR,CASTNO,DATE,TIME,LATITUDE,LONGITUDE,DEPTH,CTDPRS,CTDTMP,CTDTMP_FLAG_W"
    ]
    lines += [",,,,,,,METERS,DBAR,ITS-90,"]
    for row in levels_of(casts).itertuples():
        when = f"{row.time:%Y%m%d},{int(f'{row.time:%H%M}')}"
        lines.append(
            f"33XX1 ,{row.profile},1,{when},{row.lat},{row.lon},4000,"
            f"{row.depth:9},{row.temperature:9},{4 if row.flag else 2}"
        )
    path.write_text("\n".join([*lines, "END_DATA", "notes, 1, 2"]) + "\n")


def imma(path, casts):
    path.write_text("".join(imma_report(c.time, c.lon, c.lat, 9, "1") for c in casts))


def whp_ctd(path, casts, flag="W", oxygen="UMOL/KG"):
    """The first cast, with its depths as pressures."""
    cast, good = casts[0], {"W": 2, "I": 1}[flag]
    lines = ["CTD,20200101TEST", "NUMBER_HEADERS = 8", "EXPOCODE = 33XX1", "STNNBR = 4"]
    lines += [f"DATE = {cast.time:%Y%m%d}", f"TIME = {cast.time:%H%M}", "DEPTH = 4000"]
    lines += [f"LATITUDE = {cast.lat}", f"LONGITUDE = {cast.lon}"]
    lines += [f"CTDPRS,CTDTMP,CTDTMP_FLAG_{flag},CTDOXY,", f"DBAR,ITS-90,,{oxygen},"]
    rows = zip(cast.depth, cast.temperature, cast.flags, strict=True)
    lines += [f"{z:9},{t:9},{4 if bad else good},{200 + z:9}" for z, t, bad in rows]
    path.write_text("\n".join([*lines, "END_DATA"]) + "\n")


def nccsv(path, casts):
    """With temperatures in hundredths of a kelvin, and a fill for each bad value."""
    lines = ['*GLOBAL*,Conventions,"CF-1.6, NCCSV-1.2"', "ship,*SCALAR*,Hélène"]
    lines += ["when,standard_name,time", "when,units,yyyy-MM-dd'T'HH:mm:ssZ"]
    lines += ["lon,units,degrees_east", "lat,units,degrees_north"]
    lines += ["up,standard_name,altitude", "up,positive,up", "up,units,m"]
    lines += ["w,standard_name,sea_water_temperature", "w,units,K", "w,_FillValue,-7i"]
    lines += ["w,scale_factor,0.01d", "w,add_offset,273.15d", "w,valid_range,-300i,4000i"]
    lines += ["*END_METADATA*", "when,lon,lat,up,w"]
    for row in levels_of(casts).itertuples():
        value = -7777 if row.flag else round(100 * row.temperature)
        lines.append(f"{row.time.isoformat()}Z,{row.lon},{row.lat},{-row.depth},{value}")
    path.write_text("\n".join([*lines, "*END_DATA*"]).replace(",-7i", ",-7777i") + "\n", "utf-8")


def seabird_header(cast, model="9"):
    def angle(value, sides):
        return f"{int(abs(value)):02} {abs(value) % 1 * 60:05.2f} {sides[value < 0]}"

    return [
        f"* Sea-Bird SBE {model} Data File:",
        "* System UpLoad Time = Jan 01 2030 00:00:00",
        f"* NMEA Latitude = {angle(cast.lat, 'NS')}",
        f"* NMEA Longitude = {angle(cast.lon, 'EW')}",
        "** Ship: Hélène",
        f"# start_time = {cast.time:%b %d %Y %H:%M:%S} [NMEA time, header]",
    ]


def cnv(path, casts):
    """The first cast, with a second sensor and a column that fills its whole width."""
    cast = casts[0]
    names = ["depSM: Depth [salt water, m]", "t090C: Temperature [ITS-90, deg C]"]
    names += ["par: PAR/Irradiance", "t190C: Temperature, 2 [ITS-90, deg C]", "flag: flag"]
    lines = [*seabird_header(cast), f"# nvalues = {len(cast.depth)}"]
    lines += [f"# name {at} = {name}" for at, name in enumerate(names)]
    lines += ["# bad_flag = -9.990e-29", "# file_type = ascii", "*END*"]
    for z, t, bad in zip(cast.depth, cast.temperature, cast.flags, strict=True):
        flag = " -9.990e-29" if bad else " 0.0000e+00"
        lines.append(f"{z:11.3f}{t:11.4f}{-z:11.4e}{t + 1:11.4f}{flag}")
    path.write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))


def btl(path, casts):
    """The good levels of the first cast, with names that touch."""
    cast = casts[0]
    names = "".join(f"{name:>11}" for name in ("DepSM", "T090C", "Sbeox0Mm/Kg", "T190C"))
    lines = [*seabird_header(cast), f"    Bottle        Date{names}", "  Position        Time"]
    for at, row in enumerate(levels_of([cast], good_only=True).itertuples(), 1):
        means = f"{row.depth:11.3f}{row.temperature:11.4f}{200 + at:11.3f}{9:11.4f}"
        lines.append(f"{at:7}    {cast.time:%b %d %Y}{means} (avg)")
        lines.append(f"{'':14}{cast.time:%H:%M:%S}" + f"{0.01:11.3f}" * 4 + " (sdev)")
    path.write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))


def mutations(content, rng, count):
    """Copies that are cut, torn, stuffed or have some bytes changed."""
    for _ in range(count):
        data, at = bytearray(content), int(rng.integers(len(content)))
        kind = rng.integers(5)
        if kind == 0:
            del data[at:]
        elif kind == 1:
            del data[at : at + int(rng.integers(1, 90))]
        elif kind == 2:
            data[at:at] = (
                rng.choice(list(b'09-.,"\t\n e'), rng.integers(1, 9)).astype("u1").tobytes()
            )
        else:
            for place in rng.integers(len(data), size=3):
                data[place] = rng.integers(256) if kind == 3 else rng.choice(list(b"0123456789- "))
        yield bytes(data)


IN_DEPTH = (
    *(wod_ascii, iquod_ascii, wod_csv, wod_netcdf, odv, en4),
    *(cf_contiguous, cf_indexed, csv, xlsx, parquet, nccsv),
)
"""The writers whose files hold the casts exactly."""
