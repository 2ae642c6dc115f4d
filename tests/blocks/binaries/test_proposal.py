import jax
import numpy as np
import scipy.special
import scipy.stats

import pci_jax
from pci_jax.blocks.binaries.chart import Chart
from pci_jax.blocks.binaries.phasing import Phasing
from pci_jax.blocks.binaries.proposal import Proposal
from pci_jax.instrument.orbits import link_geometry
from pci_jax.samplers.tries import Tries
from pci_jax.sources.galactic import binary_coordinates
from pci_jax.sources.priors import BinaryPriors
from pci_jax.sources.sky import direction

MONTH, PLACE = 2.6e6, np.array(pci_jax.HM_CNC[:4])
MEANS = np.array([[-0.8, 0.0, 0.0, 0.0], [0.9, 0.3, 0.0, 1.0]])
SHAPES = np.array([0.3 * np.eye(4) + 0.1, np.diag([0.5, 0.4, 0.1, 3.0])])
TIMES = np.linspace(0, MONTH, 32)
EXTENTS = BinaryPriors.of({}).near(PLACE[0]).extents


def centres():
    return np.asarray(link_geometry(pci_jax.analytic_orbits(0.0, MONTH), TIMES).midpoints).mean(1)


def chart(snr=400.0):
    return Chart.of(Phasing(TIMES, centres(), PLACE[0]), EXTENTS, PLACE, snr, direction(0.4, 1.0))


def test_lookalikes_cover_the_sky_with_one_phase():
    places = Phasing(TIMES, centres(), PLACE[0]).lookalikes(PLACE, EXTENTS)
    arrival = TIMES + direction(*np.vstack([PLACE, places]).T[2:]) @ centres().T
    f0, fdot = np.vstack([PLACE, places]).T[:2, :, None]
    phases = 2 * np.pi * (f0 + fdot * arrival / 2) * arrival
    assert np.std(phases[1:] - phases[0], axis=1).max() < 1.01
    anywhere = direction(*np.random.default_rng(0).uniform((-1.5, 0), (1.5, 6.3), (200, 2)).T)
    assert np.arccos((anywhere @ direction(*places.T[2:]).T).max(1)).max() < 0.35


def test_the_chart_has_an_inverse_and_the_jacobian_that_it_states():
    own, points = chart(), np.random.default_rng(0).uniform(-1.3, 1.3, (5, 4))
    np.testing.assert_allclose(own.points(own.places(points)), points, atol=1e-8)
    for point, place in zip(points, own.places(points), strict=True):
        slopes = (own.places(point + 1e-5 * np.eye(4)) - own.places(point - 1e-5 * np.eye(4))) / 2e-5
        assert abs(np.linalg.slogdet(slopes)[1] + np.log(np.cos(place[2])) - own.log_jacobian(point)) < 1e-4


def test_draws_and_density_are_those_of_students_t():
    mixture = Proposal.of(chart(), np.array([1.0, 3.0]), MEANS, SHAPES).mixture
    tries = jax.jit(Tries.of, static_argnums=(3, 4))(jax.random.key(0), np.zeros(4), mixture, 1, 20_000)
    draws = np.asarray(tries.points)[2:]
    parts = [
        scipy.stats.multivariate_t(mean, shape, 6).logpdf(draws) for mean, shape in zip(MEANS, SHAPES, strict=True)
    ]
    expected = scipy.special.logsumexp(parts, 0, np.array([[0.25], [0.75]]))
    for found in (tries.log_proposals[2:], mixture.log_density(draws)):
        np.testing.assert_allclose(found, expected, rtol=1e-9)

    def below(x):
        return scipy.stats.t.cdf(np.subtract.outer(x, MEANS[:, 0]) / SHAPES[:, 0, 0] ** 0.5, 6) @ [0.25, 0.75]

    assert scipy.stats.kstest(draws[:, 0], below).pvalue > 1e-3


def test_choosing_among_tries_keeps_an_isotropic_sky_and_the_chirps_prior():
    """Many chains start from that distribution, with a frequency that follows the Doppler shift, and must stay in it."""
    own, coordinates, rng = chart(10.0), binary_coordinates(*PLACE), np.random.default_rng(0)
    mixture, (centre, width, _, _) = Proposal.of(own, np.ones(2), MEANS, SHAPES), EXTENTS["fdot"]

    def described(offsets):
        place = jax.numpy.stack([coordinates.parameters(offsets)[name] for name in pci_jax.Binary._fields[:4]])
        return jax.numpy.sin(place[2]), place[3], (place[1] - centre) / width, own.points(place)[2]

    def log_density(offsets):
        _, _, chirp, frequency = described(offsets)
        return -jax.numpy.log1p(chirp**2) - 2 * frequency**2

    def step(offsets, key):
        tries, offsets = jax.device_put(mixture).tries(key, offsets, coordinates)
        return offsets[tries.choose(jax.vmap(log_density)(offsets) + own.log_jacobian(tries.points))], None

    peers = (
        scipy.stats.uniform(-1, 2),
        scipy.stats.uniform(0, 2 * np.pi),
        scipy.stats.cauchy(),
        scipy.stats.norm(0, 0.5),
    )
    sine, longitude, chirp, frequency = (peer.rvs(4000, random_state=rng) for peer in peers)
    places = np.stack([0 * sine + PLACE[0], centre + width * chirp, np.arcsin(sine), longitude], 1)
    places[:, 0] += (frequency - own.points(places)[:, 2]) * own.units[0]
    starts = coordinates.locate(dict(zip(pci_jax.Binary._fields, places.T, strict=False)))
    run = jax.jit(jax.vmap(lambda start, keys: described(jax.lax.scan(step, start, keys)[0])))
    ends = run(starts, jax.random.split(jax.random.key(0), (4000, 6)))
    assert np.mean(np.abs(ends[0] - sine) > 1e-6) > 0.9
    assert min(scipy.stats.kstest(end, peer.cdf).pvalue for end, peer in zip(ends, peers, strict=True)) > 1e-3
