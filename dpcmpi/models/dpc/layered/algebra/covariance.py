"""The rows' covariance K = B diag(variances) B' + diag(noise), applied on strips.

Eight values of theta, or eight vectors, go through every pass together, one to a SIMD lane. No
lane's result depends on another lane, or on the number of ranks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpcmpi.models.dpc.layered.algebra import passes
from dpcmpi.models.dpc.layered.algebra.coefficients import SharedCoefficients
from dpcmpi.models.dpc.layered.algebra.needs import Needs
from dpcmpi.models.dpc.layered.algebra.overlap import Overlap
from dpcmpi.models.dpc.layered.algebra.passes import Source, Target
from dpcmpi.models.dpc.layered.algebra.shares import DesignShare
from dpcmpi.models.dpc.layered.algebra.sheets import Products, Values
from dpcmpi.models.dpc.layered.algebra.strips import LANES, Strip, new_vectors
from dpcmpi.models.dpc.layered.algebra.tall import in_lanes
from dpcmpi.models.dpc.layered.algebra.variances import Amplitudes, Variances
from dpcmpi.models.dpc.layered.geometry.design import Design
from dpcmpi.models.dpc.layered.geometry.rows import Footing
from dpcmpi.models.dpc.layered.geometry.sd_fields import SdFields
from dpcmpi.numerics.jit import lanewise, loop
from dpcmpi.numerics.lanes import convert, load, load_row, sqrt, store


class Energy(NamedTuple):
    """values' K values / 2. Lanes are the last axis."""

    total: NDArray[np.float64]
    slopes: NDArray[np.float64]
    """Its gradient in theta."""


class LocalForms(NamedTuple):
    """The terms of the slope of the `Energy` in one field of log sd, and their places."""

    lon: NDArray
    lat: NDArray
    forms: NDArray[np.float64]
    """(term, lane)"""


class Simulated(NamedTuple):
    """Data drawn from the prior. Lanes are the last axis."""

    values: NDArray[np.float64]
    noise: NDArray[np.float64]
    """Their part that is no layer's."""


@lanewise
def _unresolved(at: Variances, row: int) -> NDArray:
    sd = convert(load_row(at.amplitude, row), np.float64) * load(at.noise_sd, 0)
    sd *= at.noise_ratio[row]
    return sd * sd


@loop
def _add_noise(at: Variances, error: NDArray, values: NDArray, out: NDArray) -> None:
    """out += (unresolved + error) values"""
    for row in range(out.shape[0]):
        store(out, row, load(out, row) + (_unresolved(at, row) + error[row]) * load(values, row))


@loop
def _scale_noise(at: Variances, error: NDArray, noise: NDArray) -> None:
    """noise *= sqrt(unresolved + error)"""
    for row in range(len(noise)):
        store(noise, row, load(noise, row) * sqrt(_unresolved(at, row) + error[row]))


@loop
def _add_noise_energy(
    at: Variances, error: NDArray, values: NDArray, local: NDArray, tile: NDArray, by_tile: NDArray
) -> None:
    """Add each of the two variances * values^2 to its tile's sum, and make `local`, the local
    layers' part of K values, into each row's slope in its log amplitude."""
    for row in range(len(values)):
        value, sums = load(values, row), by_tile[tile[row]]
        weighted = _unresolved(at, row) * value
        store(local, row, (load(local, row) + weighted) * value)
        store(sums, 0, load(sums, 0) + weighted * value)
        store(sums, 1, load(sums, 1) + error[row] * value * value)


class Covariance:
    """A rank's share of K. Building it, and every method, is collective over the strip's team."""

    def __init__(self, footing: Footing, strip: Strip, error: NDArray) -> None:
        """`error` holds the stated variances of this strip's rows."""
        self.basis, self.design, self.rows = footing.basis, footing.design, footing.rows
        self.strip, self.error = strip, error
        self.share = DesignShare(footing, strip)
        self.coefficients = SharedCoefficients(self.share)
        self.amplitudes = Amplitudes(self.basis, footing.where)
        self.gamma_weights = self.amplitudes.mean_weights(strip.team)
        self._overlap, self._needs = Overlap(self.share), Needs.of(self.design, self.rows)
        local = np.array([layer.local for layer in self.basis.layers])
        self._local = self.design.only(local)
        self._on_rows = self.design.only(local | [each is None for each in self.basis.carriers])

    def take_fields(self, fields: SdFields) -> None:
        """Variances that were made before no longer hold."""
        footing = self.share.footing
        footing.take_fields(fields)
        self.basis, self.coefficients.knot_factors = footing.basis, footing.knot_factors
        self.amplitudes = Amplitudes(self.basis, footing.where)

    def variances(self, theta: NDArray) -> Variances:
        return self.amplitudes.variances(theta)

    def _project(self, design: Design, at: Variances, values: NDArray) -> Source:
        """Make this strip's resident coefficients B' values, and say how to make the rest."""
        own, streamed = Values(values, at.amplitude), design.sheets["streamed"]
        if not streamed.all():
            self.coefficients.project(design, own)
        return self._overlap.source(own) if streamed.any() else Source(self.rows)

    def owned_sums(self, at: Variances, values: NDArray) -> NDArray[np.float64]:
        """B' values, for the resident coefficients that this strip owns."""
        self.coefficients.project_to_owners(self.design, Values(values, at.amplitude))
        return self.coefficients.resident[self.coefficients.owned]

    def _target(self, at: Variances, factor: NDArray, out: NDArray) -> Target:
        return Target(self.rows, self._needs, at.amplitude, factor, out)

    def _layers_times(
        self, design: Design, at: Variances, factor: NDArray, values: NDArray, out: NDArray
    ) -> NDArray:
        """out = B diag(factor) B' values"""
        source = self._project(design, at, values)
        return self.coefficients.convolve(design, source, self._target(at, factor, out))

    def add_noise(self, at: Variances, values: NDArray, out: NDArray) -> NDArray:
        """out += diag(noise) values"""
        _add_noise(at, self.error, values, out)
        return out

    def times(self, at: Variances, values: NDArray, out: NDArray) -> NDArray:
        """out = K values"""
        return self.add_noise(
            at, values, self._layers_times(self.design, at, at.factor, values, out)
        )

    def part_times(self, at: Variances, chosen: NDArray, errors: bool, values: NDArray) -> NDArray:
        """Part of K values: that of the `chosen` sds, a mask of the layers and the noise, and with
        `errors` that of the rows' own errors."""
        out = new_vectors(len(values))
        if chosen[:-1].any():
            self._layers_times(self.design.only(chosen[:-1]), at, at.factor, values, out)
        if chosen[-1] or errors:
            wanted = at._replace(noise_sd=at.noise_sd * chosen[-1])
            _add_noise(wanted, self.error * errors, values, out)
        return out

    def derivatives(self, at: Variances, values: NDArray, axes: NDArray) -> Iterator[NDArray]:
        """That of K values along each direction in theta, for eight columns of `axes` at a time."""
        basis, size, factor = self.basis, len(values), at.factor
        noise = at.unresolved * values
        noise *= 2
        scaled = None  # made when the gammas, which come last, first need it
        for directions in in_lanes(axes):
            slopes = factor.copy()
            slopes[: basis.slots[-1]] *= 2 * basis.to_log_sds @ directions
            out = directions[len(basis.layers)] * noise
            if (changing := slopes[: basis.slots[-1]].any(axis=1)).any():
                design = self.design.only(np.logical_or.reduceat(changing, basis.slots[:-1]))
                out += self._layers_times(design, at, slopes, values, new_vectors(size))
            if directions[len(basis.layers) + 1 :].any():
                rise = self.amplitudes.logarithm(directions)
                out += self._layers_times(self._local, at, factor, rise * values, new_vectors(size))
                if scaled is None:
                    scaled = self._layers_times(self._local, at, factor, values, new_vectors(size))
                    scaled += noise
                out += rise * scaled
            yield out

    def energy(self, at: Variances, values: NDArray) -> Energy:
        """A carried layer's part comes from its coefficients, and any other's from the rows."""
        strip, basis, coefficients = self.strip, self.basis, self.coefficients
        by_slot, plain = (np.zeros((strip.tiles, count, LANES)) for count in (len(at.sd), 2))
        source = self._project(self.design, at, values)
        squares = coefficients.squares(len(at.sd))
        products = Products(Values(values.astype(np.float32), at.amplitude), by_slot, strip.tile)
        target = self._target(at, at.factor, new_vectors(len(values)))._replace(products=products)
        local = coefficients.convolve(self._on_rows, source, target)
        _add_noise_energy(at, self.error, values, local, strip.tile, plain)
        parts, noise = strip.total(by_slot) + squares * at.sd**2, len(basis.layers)
        slopes = basis.to_log_sds.T @ parts[: basis.slots[-1]]
        slopes[noise], stated = strip.total(plain)
        total = slopes[: noise + 1].sum(axis=0) + stated
        slopes[noise + 1 :] += strip.total(self.amplitudes.slopes(local, strip.tile, strip.tiles))
        return Energy(total / 2, slopes)

    def local_forms(self, at: Variances, values: NDArray) -> Iterator[LocalForms]:
        """For each field in turn: of the strip's rows, or for the steady one, of its own knots."""
        share, design = self.share, self.design
        lon, lat = share.footing.where[:2]
        yield LocalForms(lon, lat, at.unresolved * values * values)
        local = self._layers_times(self._local, at, at.factor, values, new_vectors(len(values)))
        yield LocalForms(lon, lat, np.multiply(local, values, out=local))
        del local
        is_patchy = design.layers["patchy"] == 1
        self.coefficients.project_to_owners(design.only(is_patchy), Values(values, at.amplitude))
        by_layer = [LocalForms(lon[:0], lat[:0], new_vectors(0))]
        for layer in design.layers[is_patchy]:
            owned = np.flatnonzero(share.owned[layer["level"]])
            sums = self.coefficients.resident[design.numbers(layer, owned)]
            squares = np.square(sums).reshape(layer["count"], owned.size, layer["span"], LANES)
            squares *= at.sd[layer["sd"] :][: layer["span"]] ** 2
            places = (each[owned] for each in share.footing.places_of_knots(layer["level"]))
            by_layer.append(LocalForms(*places, squares.sum(axis=0).sum(axis=1)))  # type: ignore[call-arg]
        yield LocalForms._make(map(np.concatenate, zip(*by_layer, strict=True)))

    def simulate_noise(self, at: Variances, streams: NDArray[np.uint64]) -> NDArray[np.float64]:
        """That of `simulate`. Rows' keys are below zero."""
        noise = new_vectors(self.error.size)
        passes.fill_normals(streams, -1 - self.strip.numbers, noise)
        _scale_noise(at, self.error, noise)
        return noise

    def simulate(self, at: Variances, streams: NDArray[np.uint64]) -> Simulated:
        """A draw from N(0, K) in each lane."""
        source = Source(self.rows, streams=streams, spread=np.ones(at.sd.shape, np.float32))
        self.coefficients.resident[:] = 0
        self.coefficients.add_prior(source)
        field = new_vectors(self.error.size)
        target = self._target(at, at.sd.astype(np.float32), field)
        self.coefficients.convolve(self.design, source, target)
        noise = self.simulate_noise(at, streams)
        field += noise
        return Simulated(field, noise)
