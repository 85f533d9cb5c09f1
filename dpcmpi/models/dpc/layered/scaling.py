"""From a study's records to the values that the layers describe, of order 1 about 0."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.draws.background import Background
from dpcmpi.models.dpc.layered.draws.profile import Profile
from dpcmpi.models.dpc.layered.inference.propagation import filled_in
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records, Scale, sample_of, scale_of
from dpcmpi.models.dpc.study.transform import LogLink
from dpcmpi.parallel.communicator import Communicator

FENCE = 5.0
"""How far out a value is absurd: in widths of the central 98%, beyond its ends."""


@dataclasses.dataclass
class _Rows:
    """A rank's records and a sample of every rank's, which go through the same changes."""

    study: Study
    own: Records
    sample: Records

    def change(self, how: Callable[[Records], Records]) -> None:
        self.own, self.sample = how(self.own), how(self.sample)

    def values(self, records: Records) -> NDArray[np.float64]:
        return self.study.scale.values(records.value)

    def rescale(self, values_of: Callable[[Records], NDArray]) -> None:
        """Give the records new values, which are in the study's units, on a scale of their own."""
        scale = scale_of(filled_in(values_of(self.sample), self.sample.bound), Communicator())
        factor = (self.study.scale.unit / scale.unit) ** 2
        self.change(
            lambda records: records._replace(
                value=(values_of(records) - scale.centre) / scale.unit,
                error_variance=records.error_variance * factor,
            )
        )
        self.study = dataclasses.replace(self.study, scale=scale)


def _fence(rows: _Rows, ranks: Communicator) -> None:
    """Bring in any absurd value to where it is merely a gross outlier, and take the scale anew."""
    low, high = np.quantile(rows.values(rows.sample), [0.01, 0.99], method="nearest")
    fences, values = (
        (low - FENCE * (high - low), high + FENCE * (high - low)),
        rows.values(rows.own),
    )
    if low < high and ranks.any(not np.array_equal(values.clip(*fences), values)):
        rows.rescale(lambda records: rows.values(records).clip(*fences))


def _recentre(rows: _Rows) -> None:
    """The level's prior is about the centre, which rows with large errors must therefore not move:
    the platforms' offsets would take up the difference, and the maps keep it."""
    sample, (centre, unit) = rows.sample, rows.study.scale
    weights = 1 / (1 + np.fmax(sample.error_variance, 0))
    shift = np.average(filled_in(sample.value, sample.bound), weights=weights)
    rows.study = dataclasses.replace(rows.study, scale=Scale(centre + unit * float(shift), unit))
    rows.change(lambda records: records._replace(value=(records.value - shift).astype(np.float32)))


def on_own_scale(
    study: Study, records: Records, background: Background | None, ranks: Communicator
) -> tuple[Study, Records, Profile | None]:
    """value = background + profile's mean + profile's spread * (centre + unit * own value)

    For any share of the records. Collective.
    """
    rows, profile = _Rows(study, records, sample_of(records, ranks)), None

    def departures(records: Records) -> NDArray[np.float64]:
        values = rows.values(records) - (background.at(records.coordinates) if background else 0)
        mean, spread = profile.at(records.axes[:, 0]) if profile else (0, 1)
        return (values - mean) / spread

    def less_background(records: Records) -> Records:
        return records._replace(value=(departures(records) - study.scale.centre).astype(np.float32))

    def with_scaled_errors(records: Records) -> Records:
        assert profile is not None
        errors = records.error_variance / profile.at(records.axes[:, 0])[1] ** 2
        return records._replace(error_variance=errors.astype(np.float32))

    if isinstance(study.transform, LogLink):  # whose unit stays a factor of e
        rows.change(less_background)
        _recentre(rows)
        return rows.study, rows.own, None
    if study.setting.depths:
        profile = Profile.of(rows.sample.axes[:, 0], departures(rows.sample))
        rows.change(with_scaled_errors)
    if background or profile or rows.sample.bound.any():
        rows.rescale(departures)
    if study.terms.outliers:
        _fence(rows, ranks)
    _recentre(rows)
    return rows.study, rows.own, profile
