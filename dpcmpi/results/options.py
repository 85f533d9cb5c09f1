"""Options of the maps that every model writes."""

from dpcmpi.options import Options, option


class MapOptions(Options):
    """The output grid."""

    resolution: float | None = option(
        None, "Step of the output grid. Default: from the region's size.", "Output", "DEG", gt=0
    )
