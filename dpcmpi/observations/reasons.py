"""Why a row is left out. A row is counted under the first reason that applies."""

UNREADABLE = "unreadable cell"
MISSING = "missing value"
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
OTHER_LEVEL = "other level of a profile"
TOO_DEEP = "profile starts below the surface layer"
NOT_REACHED = "profile does not span the level"
GAP = "gap around the level too wide"
DUPLICATE = "duplicate"
BOTTLE_COPY = "bottle copy of a CTD cast"

ORDER = (
    *(UNREADABLE, MISSING, NO_LEVEL, DATA_MODE, PLACE_FLAG, VALUE_FLAG, NO_POSITION, BAD_POSITION),
    *(NO_DATE, BAD_DATE, REGION, PERIOD, BAD_LEVEL, BAD_VALUE, INLAND, OTHER_LEVEL, TOO_DEEP),
    *(NOT_REACHED, GAP, DUPLICATE, BOTTLE_COPY),
)

REMEDIES = {
    NO_LEVEL: "--column depth= (or pressure=) ignores that column",
    DATA_MODE: "--data-modes widens the modes",
    PLACE_FLAG: "--good-flags all ignores flags",
    VALUE_FLAG: "--good-flags sets the flags to accept",
    BAD_POSITION: "positions must be in degrees; check that lon and lat are not swapped",
    BAD_VALUE: "declare Kelvin or Fahrenheit in the header, as in 'temperature (K)', "
    "or give --valid-range",
    INLAND: "check the sign of the longitudes, or raise --max-inland",
    TOO_DEEP: "choose --depth, --pressure or --isopycnal, or raise --surface-depth; "
    "if the column is not the depth of the sample, give --column depth= (or pressure=)",
    NOT_REACHED: "--column profile=NAME says which rows form a profile",
    GAP: "--max-gap allows wider gaps",
}

MID_MONTH = "no day: placed on the 15th"
