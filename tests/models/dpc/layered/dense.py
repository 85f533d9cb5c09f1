"""Small layered models, stated again in dense NumPy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from dpcmpi.engine.sampler import Step
from dpcmpi.geo.fields import Gridded
from dpcmpi.geo.land import surface_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip
from dpcmpi.models.dpc.layered.definition import Priors
from dpcmpi.models.dpc.layered.draws.field import AT_ROWS, Field
from dpcmpi.models.dpc.layered.draws.training import Training
from dpcmpi.models.dpc.layered.geometry.scales import (
    build_basis,
    choose_layers,
    profiles_of,
    with_finer,
)
from dpcmpi.models.dpc.layered.geometry.sd_fields import LOCAL, NOISE, STEADY, Extremes, SdFields
from dpcmpi.models.dpc.layered.geometry.splines import GOLDEN
from dpcmpi.models.dpc.layered.inference import moves
from dpcmpi.models.dpc.layered.sampler import LayeredSampler
from dpcmpi.models.dpc.study.axes import SHIFTS, Axis, Setting
from dpcmpi.models.dpc.study.platform_days import day_of, platform_day_keys, platform_of
from dpcmpi.models.dpc.study.preparation import Study
from dpcmpi.models.dpc.study.records import Records, Scale
from dpcmpi.models.dpc.study.terms import Terms
from dpcmpi.numerics.random import subkey
from dpcmpi.parallel.communicator import Communicator

PANAMA = Region.of(-84, -76, 6, 12)
_BELL = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)


def random_rows(count, months, rng, kinds=()):
    """Bunched in a few cruises, so that they share fine layers, in order of time.

    In a water column they come in casts of three.
    """
    cruise = rng.integers(count // 6, size=count)
    centres = rng.uniform([-83, 7, 0.3], [-77, 11, months - 0.3], (count // 6, 3))
    lon, lat, time = (centres[cruise] + rng.uniform(-1, 1, (count, 3)) * [1, 1, 0.1]).T
    if "depth" in kinds:
        lon, lat, time, cruise = (np.repeat(x, 3)[:count] for x in (lon, lat, time, cruise))
    days = np.datetime64("2000-01-01") + (time * 30.4).astype(int)
    error = rng.choice([np.nan, 0.01], count).astype(np.float32)
    keys, axes = (
        platform_day_keys(cruise % 4 - 1, days),
        rng.random((count, len(kinds)), np.float32),
    )
    value, bound = np.zeros(count, np.float32), np.zeros(count, np.int8)
    rows = Records(
        lon, lat, time, value, error, keys, np.arange(count), axes, bound, np.zeros((count, 0))
    )
    return rows.subset(np.argsort(time))


def _along(position, span):
    return np.nan_to_num(_BELL(position[:, None] * (span - 2) + 0.5 - np.arange(span)))


def _matrix(knots, weights):
    listed, column = np.unique(knots, return_inverse=True)
    matrix = np.zeros((len(knots), listed.size))
    np.add.at(matrix, (np.arange(len(knots))[:, None], column.reshape(-1, 9)), weights)
    return matrix, listed


def _in_space(lattice, host, lon, lat, depth):
    """(row, knot), and the knots."""
    stencils = host.locate(lon, lat, depth)
    matrix, knots = _matrix(stencils.knots[stencils.cell], stencils.weights)
    if host is lattice:
        return matrix, knots
    transfer, knots = _matrix(*lattice.at_knots(host, knots))
    return matrix @ transfer, knots


def field_factor(fields, field, lon, lat):
    """Beyond the edge, a field's coefficients are those at the edge."""
    values = np.pad(fields.values[field], 1, "edge")
    across, up = (
        _along((position / count).clip(0, 1), count + 2)
        for position, count in zip(
            fields.squares.position(lon, lat), fields.values.shape[:0:-1], strict=True
        )
    )
    return np.exp(((up @ values) * across).sum(axis=1))


def _on_ring(time):
    return np.nan_to_num(_BELL((time[:, None] + 0.5 - np.arange(12) + 6) % 12 - 6))


def _in_time(layer, number, time, months, carried):
    if layer.term in ("annual", "semiannual"):
        turns = 1 + (layer.term == "semiannual")
        angle = (np.arange(12) - 0.5 if carried else time) * turns * np.pi / 6
        waves = np.column_stack([np.cos(angle), np.sin(angle)])
        return _on_ring(time) @ waves / np.sinc(turns / 12) ** 3 if carried else waves
    if layer.term == "cycle":
        return _on_ring(time)
    if layer.term in ("mean", "trend"):
        return (2 * time[:, None] / months - 1) ** (layer.term == "trend")
    position = np.floor(time) + 0.5 if layer.stepped else time / layer.months + number * GOLDEN % 1
    return np.nan_to_num(_BELL(position[:, None] + 0.5 - np.arange(position.max() + 4)))


def gram(basis, number, where, carried=True):
    """B B' of one layer, but for its further axis. If not `carried`, it is as the preconditioner
    has it, with the steady field taken at the rows."""
    layer, platform = basis.layers[number], platform_of(where.platform_day)
    if layer.term == "platform":
        return 1.0 * np.equal.outer(platform, platform)
    if layer.term == "daily":
        return 1.0 * np.equal.outer(where.platform_day, where.platform_day) * (platform > 0)
    if layer.term == "drift":
        step = day_of(where.platform_day).astype(int) // round(layer.months * 365.25 / 12)
        return (
            1.0 * np.equal.outer(platform, platform) * np.equal.outer(step, step) * (platform > 0)
        )
    if layer.term == "regional":
        step = (
            where.time // 1 if layer.months else (where.time[:, None] >= basis.epochs).sum(axis=1)
        )
        return 1.0 * np.equal.outer(step, step)
    if layer.term == "regional trend":
        return np.outer(*[2 * where.time / basis.months - 1] * 2)
    if layer.term == "cast":
        return 1.0 * np.equal.outer(where.time, where.time)
    depth = where.axes[:, 0] if basis.column else None
    host = basis.lattices[((carried and basis.carriers[number]) or layer).level]
    lattice = basis.lattices[layer.level]
    space, knots = _in_space(lattice, host, where.lon, where.lat, depth)
    if basis.is_patchy(layer) and carried:
        space = space * field_factor(basis.fields, STEADY, *lattice.places(knots))
    elif basis.is_patchy(layer):
        space = space * field_factor(basis.fields, STEADY, where.lon, where.lat)[:, None]
    time = _in_time(layer, number, where.time, basis.months, carried)
    return (space @ space.T) * (time @ time.T)


@dataclass
class Small:
    """The default's own terms and priors, astride an isthmus. `new` rows are not fitted.

    The kernels are stretched, and the fields of log sd and the extremes are random and held.
    """

    rows: int = 48
    months: int = 48
    spacing: float = 0.5
    outliers: bool = False
    kinds: tuple = ()
    """Of the further axes."""
    bed: Gridded | None = None
    carried: bool = True
    roughness: float = 1.0
    """Of the fields of log sd and the extremes, which at 1 are far rougher than any fit finds."""
    """Whether the dense statement has the carriers."""

    def __post_init__(self):
        rng, terms = np.random.default_rng(0), Terms(outliers=self.outliers)
        axes = tuple(
            Axis(each, each, None, 0, 200, SHIFTS.get(each, np.nan)) for each in self.kinds
        )
        self.study = Study(
            PANAMA,
            surface_mask(),
            2000,
            self.months,
            Scale(0, 1),
            np.array(list("abc")),
            terms,
            False,
            setting=Setting(axes, self.bed, depths=(0.0, 200.0) * ("depth" in self.kinds)),
        )
        rows = random_rows(self.rows + 6, self.months, rng, self.kinds)
        is_new = np.isin(rows.key, np.arange(6))
        self.basis = build_basis(
            self.study, rows.subset(~is_new), self.spacing, True, Communicator(), stretch=1.5
        )
        levels, fields = len(self.basis.lattices) - self.basis.finer, self.basis.fields
        layers = choose_layers(self.study, levels, has_epochs=True)
        layers = with_finer(layers, 1) if self.basis.finer else layers
        by_month = rng.normal(
            0, 0.5 * self.roughness, (self.months, *fields.values.shape[1:])
        ).clip(0)
        by_month[::3] = 0
        extremes = Extremes(fields.squares, np.flatnonzero(by_month), by_month[by_month > 0])
        fields = SdFields(
            fields.squares, rng.normal(0, 0.4 * self.roughness, fields.values.shape), extremes
        )
        profiles = profiles_of(layers) if self.basis.column else ()
        epochs = np.array([0, 3, 10.25, 11, 30.5, self.months])
        self.basis = replace(
            self.basis, layers=layers, profiles=profiles, epochs=epochs, fields=fields
        )
        if self.bed is None:  # as it would be with many rows
            self.basis = replace(self.basis, carrier_level=1)
        self.records, self.new = rows.subset(~is_new), rows.subset(is_new)
        self.training = Training.of_one_tile(self.basis, self.records.coordinates)
        self.prior = self.basis.prior(Priors())
        self._field = Field(self.training, self.new.coordinates, steps=AT_ROWS)
        both = Records(*map(np.concatenate, zip(self.records, self.new, strict=True)))
        self._grams = np.array(
            [gram(self.basis, k, both, self.carried) for k in range(len(self.basis.layers))]
        )
        for k, layer in enumerate(self.basis.layers):
            if layer.term in ("platform", "daily"):
                self._grams[k, self.rows :] = self._grams[k, :, self.rows :] = 0
        self._gammas = self.basis.gammas_at(both.coordinates)
        self._noise, self._local = (
            field_factor(fields, each, both.lon, both.lat) for each in (NOISE, LOCAL)
        )
        for month in range(self.months):
            its = both.time // 1 == month
            of_month = fields._replace(values=by_month)
            self._local[its] *= field_factor(of_month, month, both.lon[its], both.lat[its])
        self._axes = both.axes.astype(float)
        self._error = np.nan_to_num(self.records.error_variance.astype(float), nan=0.003**2)

    def covariance(self, theta):
        """Of the rows' values, and then of the field at the new rows."""
        layers, (index, weights) = self.basis.layers, self._gammas
        parts = theta[len(layers) + 1 :][index] * weights
        season = parts[:, :2].sum(axis=1)
        plain = parts.sum(axis=1) - season
        amplitude = np.exp(np.minimum(plain, plain[: self.rows].max()) + season)
        matrix, profiles = 0, self.basis.profiles or [-1] * len(layers)
        for layer, log_sd, product, own in zip(layers, theta, self._grams, profiles, strict=False):
            factors = np.exp(log_sd) * (amplitude * self._local)[:, None] ** layer.local
            if layer.axis >= 0:
                factors = factors * _along(self._axes[:, layer.axis], layer.span)
            if "depth" in self.kinds and layer.axis == 0:
                centres = ((np.arange(layer.span) - 0.5) / layer.intervals).clip(0, 1)
                splines = _along(centres, 6) - _along(np.linspace(0, 1, 64), 6).mean(axis=0)
                factors *= np.exp(splines @ theta[6 * (own - max(profiles) - 1) :][:6])
            matrix = matrix + product * (factors @ factors.T)
        own = np.arange(self.rows)
        matrix[own, own] += (
            self._error + (np.exp(theta[len(layers)]) * amplitude * self._noise)[own] ** 2
        )
        return matrix

    def draw_theta(self, rng):
        """From the normal, thinned by the soft ceiling."""
        root = np.linalg.cholesky(self.prior.covariance)
        while True:
            theta = self.prior.mean + root @ rng.standard_normal(len(root))
            if (
                rng.exponential()
                > np.square(np.exp(theta[: self.prior.sds]) / self.prior.ceiling).sum()
            ):
                return theta

    def simulate(self, theta, rng):
        """The values, and the field at the new rows."""
        matrix = self.covariance(theta)
        both = np.linalg.cholesky(matrix + 1e-10 * np.eye(len(matrix))) @ rng.standard_normal(
            len(matrix)
        )
        return both[: self.rows], both[self.rows :]

    def sampler(self, values):
        return self.sampler_of(self.records._replace(value=values))

    def sampler_of(self, records):
        priors = Priors(field_precision=np.inf, extremes=False)
        return LayeredSampler(self.study, self.basis, records, Strip.alone(self.rows), priors)

    def field(self, sampler):
        """The last sweep's draws at the new rows, as (row, lane)."""
        return self._field.evaluate(*self._field.take_up(sampler.batch))

    def fields_at_the_mode(self, sampler, sweeps):
        """Draws at the new rows with theta held, as (row, draw)."""
        state, found = sampler.proposer.mode, []
        for sweep in range(sweeps):
            streams = np.array([subkey(1, lane, sweep) for lane in range(LANES)])
            draw = moves.draw_coefficients(sampler.posterior, state, streams)
            batch = sampler.batch_of(state, streams, draw.weights, draw.unexplained)
            found.append(self._field.evaluate(*self._field.take_up(batch)))
        return np.hstack(found)


def steps(seed, sweep, warmup=0):
    return [Step(seed, chain, sweep, warmup) for chain in range(LANES)]
