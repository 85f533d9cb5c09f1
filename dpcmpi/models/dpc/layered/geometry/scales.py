"""Which layers a data set gets. The choice depends on where and when its rows lie, and no more."""

import math
from collections.abc import Hashable

import numpy as np

from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.definition import DAY, SEASONAL, STEPS, YEAR, Layer
from dpcmpi.models.dpc.layered.geometry.basis import PATCHY_LEVELS, Basis
from dpcmpi.models.dpc.layered.geometry.design import MOST_SPAN
from dpcmpi.models.dpc.layered.geometry.epochs import epoch_edges
from dpcmpi.models.dpc.layered.geometry.sd_fields import SdFields, grid_over
from dpcmpi.models.dpc.layered.geometry.sills import split_by_sills
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice
from dpcmpi.models.dpc.study.axes import Axis
from dpcmpi.models.dpc.study.choices import Choice
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Coordinates, Records, cast_keys, sample_of
from dpcmpi.models.dpc.study.squares import is_too_fine
from dpcmpi.models.dpc.study.transform import LogLink
from dpcmpi.parallel.communicator import Communicator
from dpcmpi.parallel.spread import in_turns
from dpcmpi.parallel.sums import count_distinct

LADDER = [float(f"{2 ** (step / 2):.2g}") for step in range(8, -21, -1)]
CELLS_PER_ROOT_ROW, SERIES_MONTHS = 12, 3
"""The most cells with data, where the rows are spread over the anomalies of so many months."""
CATCHES_PER_CELL = 12
"""A single catch says little of its mean. Finer layers would only take over its family's scatter,
and make the totals depend on their log-normal tails."""
SEPARATED = 0.8
REVISITS = 10
"""So many rows a site reveal what is its own, which takes knots half as far apart."""
CLUSTERED = 1.5
"""If halving the cells multiplies those with data by less, the rows lie about separate stations."""
FEWEST_CLUSTERS = 30
FIELD_CELLS, ROWS_PER_FIELD_CELL = (2500, 6000), 100
"""The fields of log sd have a cell for so many rows, within that range, and no more than rows."""
EXTREME_SPACINGS, MOST_EXTREMES = 4, 500_000
"""The side of the squares in which a month may be extreme; and the most of them in all months."""
ROWS_PER_CARRIER_CELL = 16
"""With fewer, finding the layers' values at a carrier's knots costs more than it saves."""
TRANSIENTS = ((5, 360), (5, 40), (2, 240), (3, 30), (4, 4), (2, 4), (1, 20), (0, 5))
"""The level, and the days between knots, of each layer that varies in time."""
LASTING_DAYS = 60
"""Between the knots of the finest anomalies that outlast a month."""
WIDEST = 5
"""Layers of this level span the region: they rise to just under the top, if that is higher."""
MONTHLY_DAYS = 40
"""For monthly means, layers with knots no further apart have one value a month."""
MOST_UNSEEN = 4.0
DEEP_TRANSIENTS = ((5, 120), (2, 10))
"""A water column's further ones, which are smooth in depth."""
DRIFTS = (3, 24)
"""The days for which a platform's error lasts. Without these, its track is taken for weather."""


def _occupied(lattice: SplineLattice, rows: Coordinates, ranks: Communicator) -> int:
    """How many cells hold rows. Collective."""
    return count_distinct(lattice.cells(rows.lon, rows.lat), ranks)


def extent(region: Region) -> float:
    """The longer side, in degrees of latitude."""
    cosine = math.cos(math.radians((region.south + region.north) / 2))
    return min(max((region.east - region.west) * cosine, region.north - region.south), 120)


def _casts(study: Study, rows: Coordinates, ranks: Communicator) -> int:
    """How many rows there are, or in a water column how many casts. Collective."""
    if study.setting.depths:
        return count_distinct(cast_keys(rows), ranks)
    return sum(ranks.allgather(rows.lon.size))


def choose_spacing(study: Study, rows: Coordinates, ranks: Communicator) -> Choice:
    """Go down the ladder until the sites are told apart, or the cells with data are too many."""
    casts = _casts(study, rows, ranks)
    keys, first = np.unique(cast_keys(rows._replace(time=0 * rows.time)), return_index=True)
    places, sites = rows.subset(first), count_distinct(keys, ranks)
    months = count_distinct(rows.time.astype(np.int64), ranks)
    is_series = study.terms.anomalies and months >= SERIES_MONTHS
    budget = CELLS_PER_ROOT_ROW * math.sqrt(casts) if is_series else math.inf
    if isinstance(study.transform, LogLink):
        budget = min(budget, casts / CATCHES_PER_CELL)
    rungs = [each for each in LADDER if each <= extent(study.region) / 8] or LADDER[-1:]
    rungs = [each for each in rungs if not is_too_fine(study.region, each, casts)]
    counts: list[int] = []
    for coarser, spacing in zip([rungs[0], *rungs], rungs, strict=False):
        cells = _occupied(SplineLattice.over(study.region, spacing, 0), places, ranks)
        counts.append(cells)
        if cells > budget:
            for wide, before, halved in zip(rungs, counts, counts[2:], strict=False):
                if halved < CLUSTERED * before and before > FEWEST_CLUSTERS:
                    return Choice("spacing", wide, "it separates the clusters of rows")
            return Choice("spacing", coarser, f"{casts:,} rows are too few for a finer one")
        if cells >= SEPARATED * sites:
            if casts >= REVISITS * sites:
                spacing = rungs[min(rungs.index(spacing) + 2, len(rungs) - 1)]
            return Choice("spacing", spacing, f"it separates the {sites:,} sites")
    return Choice("spacing", rungs[-1], "the finest that is chosen automatically")


def _intervals(axis: Axis, apart: float) -> int:
    """So that knots are about so far apart, on an axis that is even in a logarithm."""
    return min(max(round(axis.length / apart), 1), MOST_SPAN - 2)


def _level(level: int, top: int) -> int:
    """Of a layer that varies in time."""
    return min(max(level, top - 1) if level == WIDEST else level, top)


def _in_time(term: str, level: int, days: float, top: int) -> Layer:
    """It is local unless it is of the top level. A field of log sd could shape so wide a layer into
    any pattern, and would tell it from a platform's offset when the rows cannot."""
    level = _level(level, top)
    return Layer(term, level, days * DAY, local=level < top)


def _in_depth(layers: list[Layer], axis: Axis, top: int) -> list[Layer]:
    """Every layer gets the depth axis. Each cast has an error of its own, smooth and rough."""
    rough, usual = (max(_intervals(axis, apart), least) for apart, least in ((0.2, 6), (0.45, 3)))
    smooth = _intervals(axis, 2.0)
    deep = [
        each._replace(intervals=rough if each.level == top and not each.months else usual)
        for each in layers
    ]
    if any(each.months for each in layers):
        deep += [
            _in_time("anomaly", level, max(days, 30), top)._replace(intervals=smooth)
            for level, days in DEEP_TRANSIENTS
        ]
    deep += [Layer("cast", local=True, intervals=each) for each in (smooth, rough)]
    return [each._replace(axis=0) for each in dict.fromkeys(deep)]


def _on_bed(layers: list[Layer], axis: Axis, top: int) -> list[Layer]:
    """Wide in space and narrow in depth, so that they run along the contours."""
    present, (fine, usual) = (
        {each.term for each in layers},
        (_intervals(axis, x) for x in (0.35, 0.7)),
    )
    scales = ((top, fine), (min(4, top), fine), (min(2, top), usual))
    further = [Layer(term, k, intervals=n) for k, n in scales for term in ("mean", "annual")]
    further += [Layer(term, top, intervals=usual) for term in ("semiannual", "trend")]
    further.append(Layer("cycle", min(4, top), intervals=usual))
    further.append(Layer("anomaly", min(4, top), 90 * DAY, intervals=usual))
    return [each for each in further if each.term in present]


def _on_covariate(top: int) -> list[Layer]:
    """A bend and finer wiggles, both near uniform in space; and a bend that varies in space."""
    scales = ((top, 1), (top, 6), (max(top - 2, 0), 2))
    return [Layer("mean", level, intervals=count) for level, count in scales]


def _transients(monthly: bool, top: int) -> list[Layer]:
    """Monthly means say nothing of shorter times."""
    layers = {}
    for level, days in TRANSIENTS:
        term = "anomaly" if days > 24 else "weather"
        layer = _in_time(term, level, days, top)
        if monthly and days <= MONTHLY_DAYS:
            layer = layer._replace(term="anomaly", months=1.0, stepped=True)
        layers[layer._replace(local=False)] = layer
    by_month = Layer("anomaly", _level(WIDEST, top), 1.0, stepped=True)
    layers.setdefault(by_month, by_month)
    return list(layers.values())


def _yearly_transients(top: int) -> list[Layer]:
    """For rows that have only years. A spline spans three intervals, so no two years share one."""
    levels = {_level(level, top): level < 4 for level, _ in TRANSIENTS}
    return [Layer("anomaly", k, YEAR / 3, levels[k], stepped=True) for k in sorted(levels)]


def _unseen_cycle(rows: Coordinates) -> float:
    """The sd of an annual harmonic through the year, over its sd among the rows."""
    visible = 1 - np.abs(np.exp(2j * np.pi * rows.time / 12).mean()) ** 2
    return max(visible, MOST_UNSEEN**-2) ** -0.5


def choose_layers(study: Study, levels: int, has_epochs: bool) -> list[Layer]:
    terms, top = study.terms, levels - 1
    layers = [
        Layer("mean", k, local=k < 3 and not terms.anomalies and not terms.seasons)
        for k in range(levels)
    ]
    alternate = sorted({min(k, top) for k in range(2, levels + 1, 2)})
    if terms.seasons:
        layers += [Layer("annual", k) for k in range(1, levels)]
        layers += [Layer("semiannual", k) for k in alternate]
        layers += [Layer("cycle", k) for k in alternate]
    if terms.trend:
        layers += [Layer("trend", k) for k in range(alternate[0], levels)]
    if terms.anomalies:
        layers += _yearly_transients(top) if terms.yearly else _transients(study.monthly, top)
    for number, axis in enumerate(study.setting.axes):
        if axis.kind == "depth":
            layers = _in_depth(layers, axis, top)
        else:
            further = _on_bed(layers, axis, top) if axis.kind == "bed" else _on_covariate(top)
            layers += [each._replace(axis=number) for each in dict.fromkeys(further)]
    if terms.anomalies:
        layers += [Layer("regional", months=YEAR if terms.yearly else 1.0)]
        layers += [Layer("regional")] * has_epochs
    # Slow anomalies, or the cycle, can explain a change as well as the trend can. The trend's
    # splines would then shrink to nothing, with a narrow interval, unless it varied by place.
    # But yearly rows have their years' steps, and a water column's change differs with depth.
    is_confounded = bool(study.calendar and study.calendar.is_confounded)
    is_one_level = not (terms.yearly or study.setting.depths)
    layers += [Layer("regional trend")] * (terms.trend and (is_one_level or is_confounded))
    offsets = [Layer("platform")] * terms.platform_offsets + [Layer("daily")] * terms.daily_offsets
    offsets += [Layer("drift", months=days * DAY) for days in DRIFTS] * terms.daily_offsets
    return layers + offsets


def _is_refined(study: Study) -> bool:
    """Without anomalies the spacing already separates the sites. Catches cannot tell finer layers
    from their own scatter, and in a water column these would cost too much."""
    is_plain = not study.setting.depths and not isinstance(study.transform, LogLink)
    return study.terms.anomalies and is_plain


def with_finer(layers: list[Layer], finest_cycle: int) -> list[Layer]:
    """The steady terms, which every year informs, go finer than the anomalies.

    The mean gets a new level 0, and the seasons and the trend go down to `finest_cycle`. The old
    level 0 gains an anomaly: otherwise all that changes at that scale would average out of a month.
    """
    raised = [x if x.term in STEPS else x._replace(level=x.level + 1) for x in layers]
    further = [Layer("mean", 0)]
    for term in ("annual", "cycle", "trend"):
        first = min((x.level for x in raised if x.term == term and x.axis < 0), default=0)
        further += [Layer(term, level) for level in reversed(range(finest_cycle, first))]
    if any(0 < each.months < YEAR and each.term == "anomaly" for each in layers):
        further.append(Layer("anomaly", 1, LASTING_DAYS * DAY, local=True))
    for layer in further:
        raised.insert([each.term for each in raised].index(layer.term), layer)
    return raised


def profiles_of(layers: list[Layer]) -> tuple[int, ...]:
    """In a water column: see `Basis.profiles`. Each layer that varies in time has its own. The
    steady ones have few coefficients, so the fine ones of a term share one, as do the coarse."""

    def kind(layer: Layer) -> Hashable:
        if layer.months or layer.term in STEPS:
            return layer
        return "seasonal" if layer.term in SEASONAL else layer.term, layer.level < PATCHY_LEVELS

    kinds = list(dict.fromkeys(kind(each) for each in layers if each.axis == 0))
    return tuple(kinds.index(kind(each)) if each.axis == 0 else -1 for each in layers)


def lattices_of(
    study: Study, spacing: float, finer: int, stretch: float, barriers: bool, ranks: Communicator
) -> list[SplineLattice]:
    """From so many levels below the spacing, up to half the region's length. Collective."""
    region, sea = study.region, study.sea if barriers else None
    top = max(math.ceil(math.log2(extent(region) / spacing / 2)), 1)

    def lattice(number: int) -> SplineLattice:
        level = number - finer
        found = SplineLattice.over(region, spacing * 2.0**level, level, sea, stretch)
        return split_by_sills(found, study.setting) if barriers else found

    return in_turns(ranks, lattice, finer + top + 1)


def _carrier_level(
    lattices: list[SplineLattice], least: int, rows: Coordinates, casts: int, ranks: Communicator
) -> int:
    """The finest whose cells hold many rows. With sills, whose knots change with depth, the top."""
    top = len(lattices) - 1
    for level in range(top if any(each.bands for each in lattices) else least, top):
        if ROWS_PER_CARRIER_CELL * _occupied(lattices[level], rows, ranks) < casts:
            return level
    return top


def _flat_fields(study: Study, spacing: float, stretch: float, casts: int) -> SdFields:
    steady = min(int(np.clip(casts // ROWS_PER_FIELD_CELL, *FIELD_CELLS)), casts)
    monthly = min(EXTREME_SPACINGS * casts, MOST_EXTREMES) // study.months
    return SdFields.flat(
        grid_over(study.region, spacing, stretch, steady),
        grid_over(study.region, EXTREME_SPACINGS * spacing, stretch, monthly),
    )


def build_basis(
    study: Study,
    records: Records,
    spacing: float,
    barriers: bool,
    ranks: Communicator,
    stretch: float = 1.0,
) -> Basis:
    """From any share of the records. Collective."""
    rows, sample = records.coordinates, sample_of(records, ranks).coordinates
    count, casts = sum(ranks.allgather(rows.lon.size)), _casts(study, rows, ranks)
    finer = int(_is_refined(study) and not is_too_fine(study.region, spacing / 2, count))
    lattices = lattices_of(study, spacing, finer, stretch, barriers, ranks)
    needs_epochs = study.terms.platform_offsets and study.terms.anomalies and not study.terms.yearly
    epochs = epoch_edges(sample, study.months) if needs_epochs else np.zeros(0)
    layers = choose_layers(study, len(lattices) - finer, bool(epochs.size))
    carrier_level = _carrier_level(lattices, 1 - finer, rows, casts, ranks)
    layers = with_finer(layers, min(carrier_level, 2)) if finer else layers
    return Basis(
        layers=layers,
        profiles=profiles_of(layers) if study.setting.depths else (),
        lattices=lattices,
        fields=_flat_fields(study, spacing, stretch, casts),
        months=study.months,
        dates=study.terms.dates,
        axes=tuple(axis.kind for axis in study.setting.axes),
        carrier_level=carrier_level,
        monthly=study.monthly,
        yearly=study.terms.yearly,
        epochs=epochs,
        unseen_cycle=_unseen_cycle(sample),
        most_resident=count // 2,
        finer=finer,
    )
