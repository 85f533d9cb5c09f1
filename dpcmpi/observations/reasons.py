"""Why a row is left out. A row is counted under the first reason that applies."""

TOTALS = "row of totals"
OTHER_QUANTITY = "row of another quantity"
UNREADABLE = "unreadable cell"
NO_LIMIT = "bound without a number"
MISSING = "missing value"
INVALID = "outside the declared valid range"
NO_LEVEL = "no depth or pressure"
DATA_MODE = "other data mode"
PLACE_FLAG = "position or time flag"
VALUE_FLAG = "quality flag"
NO_POSITION = "no position"
BAD_POSITION = "impossible position"
NO_DATE = "no date"
BAD_DATE = "impossible date"
REGION = "outside the region"
PERIOD = "outside the period"
BAD_LEVEL = "impossible depth"
BAD_VALUE = "impossible value"
INLAND = "far inland"
NO_DEPTH = "no depth for the water column"
OFF_DEPTHS = "far outside the mapped depths"
OTHER_LEVEL = "other level of a profile"
TOO_DEEP = "profile starts below the surface layer"
NOT_REACHED = "profile does not span the level"
GAP = "gap around the level too wide"
BOUND_BETWEEN = "bound that cannot be interpolated"
NO_BED = "cast has no bottom depth"
OFF_BED = "cast ends too far above the sea bed"
DUPLICATE = "duplicate"
BOTTLE_COPY = "bottle copy of a CTD cast"
THINNED = "another row of the cast is nearer the mapped depth"
BOUND = "only a bound, which this model cannot use"

ORDER = tuple(reason for name, reason in dict(globals()).items() if name.isupper())
"""All of the above, as they stand."""

VALUELESS = ORDER[: ORDER.index(NO_LEVEL)]

REMEDIES = {
    MISSING: "--variable chooses another quantity",
    INVALID: "--valid-range replaces the file's own",
    NO_LEVEL: "--column depth= (or pressure=) ignores that column",
    DATA_MODE: "--data-modes widens the modes",
    PLACE_FLAG: "--good-flags all ignores flags",
    VALUE_FLAG: "--good-flags sets the flags to accept, and --good-flags all ignores them",
    NO_POSITION: "--column lon=NAME --column lat=NAME choose other columns",
    NO_DATE: "--column time=NAME chooses the column",
    BAD_DATE: "check --time-units and --century-start",
    REGION: "--region sets the bounds",
    PERIOD: "--period sets the years",
    BAD_LEVEL: "declare the unit in the header, or give --column depth= (or pressure=)",
    DUPLICATE: "--keep-duplicates keeps them",
    BOTTLE_COPY: "--keep-duplicates keeps them",
    BAD_POSITION: "positions must be in degrees; check that lon and lat are not swapped",
    BAD_VALUE: "declare Kelvin or Fahrenheit in the header, as in 'temperature (K)'; "
    "only if the values are right as they stand, give --valid-range",
    INLAND: "check the sign of the longitudes, or raise --max-inland",
    TOO_DEEP: "choose --depth, --pressure or --isopycnal, or raise --surface-depth; "
    "if the column is not the depth of the sample, give --column depth= (or pressure=)",
    NOT_REACHED: "--column profile=NAME says which rows form a profile, "
    "and --level-tolerance how far off a moored sensor may be",
    GAP: "--max-gap allows wider gaps",
    NO_LIMIT: "write the limit in the cell, as in <0.3",
    NO_DEPTH: "--column depth=NAME or --column pressure=NAME names the column",
    OFF_DEPTHS: "--depths sets them",
    NO_BED: "give `fit` a --bathymetry, or name the column with --column bottom_depth=NAME; "
    "if every row is from the bed already, give --column depth=",
    OFF_BED: "--bottom takes values within 10 m, or 10% of the water's depth, of the bed",
    BOUND: "the layered model of `dpcmpi fit` uses bounds",
}
OFF_LEVEL = f"{NOT_REACHED}, or {GAP}"
REMEDIES[OFF_LEVEL] = "see --max-gap, --level-tolerance and --column profile=NAME"
OFF_BOTTOM = f"{NO_BED}, or {OFF_BED}"
REMEDIES[OFF_BOTTOM] = REMEDIES[NO_BED]

MID_MONTH = "no day: placed on the 15th"
WHOLE_YEAR = "only a year: taken to stand for all of it"
NEAR_LEVEL = "a moored sensor near the level: taken to be at it"
AT_MOST = "only an upper limit: taken as a bound"
AT_LEAST = "only a lower limit: taken as a bound"
ALIGNED = "a position or a time of their own within a cast: given the cast's first"
