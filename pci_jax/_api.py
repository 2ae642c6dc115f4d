"""The public API. All else in the package is private, and may change."""

from pci_jax._fields import with_fields as with_fields
from pci_jax.blocks.galaxy.block import Binaries
from pci_jax.blocks.glitches import Glitches
from pci_jax.blocks.known.block import KnownBinaries
from pci_jax.blocks.mergers.block import Mergers
from pci_jax.blocks.noise.component import NoiseComponent
from pci_jax.blocks.noise.sky import Background, Foreground
from pci_jax.blocks.own import Block, Residual
from pci_jax.blocks.signal import Signal
from pci_jax.errors import FitWarning, InputError
from pci_jax.fit.check import check_block
from pci_jax.fit.evidence import Evidence, binary_evidence
from pci_jax.fit.likelihood import prepare_likelihood
from pci_jax.fit.noise import prepare_noise
from pci_jax.fit.prepare import (
    prepare_binaries,
    prepare_binary,
    prepare_fit,
    prepare_merger,
    prepare_ranging,
    prepare_signal,
)
from pci_jax.fit.problem import Problem
from pci_jax.fit.result import Fit
from pci_jax.fit.sample import sample
from pci_jax.fit.stored import Results
from pci_jax.instrument.clocks import Clocks
from pci_jax.instrument.delays import delay_phasors
from pci_jax.instrument.fourier import to_fourier
from pci_jax.instrument.links import LINKS
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.noise import NoiseLevels, laser_psd, link_psd
from pci_jax.instrument.orbits import Orbits, analytic_orbits
from pci_jax.io.checkpoint import CheckpointFile
from pci_jax.io.formats.lisaorbits import read_orbits
from pci_jax.io.known import read_known_binaries
from pci_jax.io.l1 import write_l1
from pci_jax.io.lisacattools import write_lisacattools
from pci_jax.io.read import read_measurement
from pci_jax.io.results import read_results, write_results
from pci_jax.io.tables.columns import measurement_from_columns
from pci_jax.io.write import write_measurement
from pci_jax.linalg.eigh import eigh3
from pci_jax.noise.model import NoiseModel
from pci_jax.noise.regression import covariance_regression
from pci_jax.noise.subbands import draw_inverse_wishart
from pci_jax.posterior.likelihood import Likelihood
from pci_jax.posterior.marginal import MarginalPosterior, marginalise
from pci_jax.posterior.model import Model
from pci_jax.posterior.posterior import Posterior
from pci_jax.products.clean import clean
from pci_jax.products.forecast import Forecast, forecast
from pci_jax.products.level1 import L1Data
from pci_jax.products.reconstruct import reconstruct
from pci_jax.projection.eigenstreams import eigenstreams, orthogonalise, stream_covariance
from pci_jax.projection.kernel import log_likelihood
from pci_jax.projection.mixing import mixing_matrix, null_basis
from pci_jax.projection.separated import covariance_eigenvalues, laser_basis, separated_log_likelihood
from pci_jax.projection.snr import generalised_snr
from pci_jax.projection.tdi import aet, analytic_null_vectors, michelson_xyz, sagnac
from pci_jax.ranging.ambiguity import resolve_ambiguity
from pci_jax.ranging.estimate import DelayEstimate, estimate_delays
from pci_jax.ranging.gauss_newton import optimal_delays, profile_log_likelihood
from pci_jax.report.html import write_report
from pci_jax.samplers.chains import Sampler
from pci_jax.samplers.numpyro_kernel import pci_kernel, pci_model
from pci_jax.samplers.nuts_gibbs import nuts_within_gibbs
from pci_jax.samplers.psi_kernel import GibbsState, psi_kernel
from pci_jax.samplers.sharding import shard_bins, shard_posterior
from pci_jax.simulation.arms import Drift, true_delays
from pci_jax.simulation.calibration import Calibration, calibrate
from pci_jax.simulation.clocks import ClockErrors
from pci_jax.simulation.settings import UNEQUAL_FACTORS, Settings
from pci_jax.simulation.simulate import simulate
from pci_jax.sources.binary import HM_CNC, Binary, circular_amplitudes
from pci_jax.sources.galactic import GalacticBinary
from pci_jax.sources.mergers.merger import Merger
from pci_jax.sources.sensitivity import sensitivity
from pci_jax.sources.source import Source
from pci_jax.sources.spectrum import binary_links, binary_templates, prepare_response
from pci_jax.sources.strain import strain_links, strain_series
from pci_jax.sources.sum import sum_sources
from pci_jax.streams.clock_noise import clock_noise, remove_clock_noise
from pci_jax.streams.edges import polynomial_edges, tapered_edges
from pci_jax.streams.resampling import resample
from pci_jax.streams.synchronisation import synchronise
from pci_jax.terms.linear import Coefficients, LinearTerm
from pci_jax.terms.tilts import tilt_noise

__all__ = [
    "HM_CNC",
    "LINKS",
    "UNEQUAL_FACTORS",
    "Background",
    "Binaries",
    "Binary",
    "Block",
    "Calibration",
    "CheckpointFile",
    "ClockErrors",
    "Clocks",
    "Coefficients",
    "DelayEstimate",
    "Drift",
    "Evidence",
    "Fit",
    "FitWarning",
    "Forecast",
    "Foreground",
    "GalacticBinary",
    "GibbsState",
    "Glitches",
    "InputError",
    "KnownBinaries",
    "L1Data",
    "Likelihood",
    "LinearTerm",
    "MarginalPosterior",
    "Measurement",
    "Merger",
    "Mergers",
    "Model",
    "NoiseComponent",
    "NoiseLevels",
    "NoiseModel",
    "Orbits",
    "Posterior",
    "Problem",
    "Residual",
    "Results",
    "Sampler",
    "Settings",
    "Signal",
    "Source",
    "aet",
    "analytic_null_vectors",
    "analytic_orbits",
    "binary_evidence",
    "binary_links",
    "binary_templates",
    "calibrate",
    "check_block",
    "circular_amplitudes",
    "clean",
    "clock_noise",
    "covariance_eigenvalues",
    "covariance_regression",
    "delay_phasors",
    "draw_inverse_wishart",
    "eigenstreams",
    "eigh3",
    "estimate_delays",
    "forecast",
    "generalised_snr",
    "laser_basis",
    "laser_psd",
    "link_psd",
    "log_likelihood",
    "marginalise",
    "measurement_from_columns",
    "michelson_xyz",
    "mixing_matrix",
    "null_basis",
    "nuts_within_gibbs",
    "optimal_delays",
    "orthogonalise",
    "pci_kernel",
    "pci_model",
    "polynomial_edges",
    "prepare_binaries",
    "prepare_binary",
    "prepare_fit",
    "prepare_likelihood",
    "prepare_merger",
    "prepare_noise",
    "prepare_ranging",
    "prepare_response",
    "prepare_signal",
    "profile_log_likelihood",
    "psi_kernel",
    "read_known_binaries",
    "read_measurement",
    "read_orbits",
    "read_results",
    "reconstruct",
    "remove_clock_noise",
    "resample",
    "resolve_ambiguity",
    "sagnac",
    "sample",
    "sensitivity",
    "separated_log_likelihood",
    "shard_bins",
    "shard_posterior",
    "simulate",
    "strain_links",
    "strain_series",
    "stream_covariance",
    "sum_sources",
    "synchronise",
    "tapered_edges",
    "tilt_noise",
    "to_fourier",
    "true_delays",
    "write_l1",
    "write_lisacattools",
    "write_measurement",
    "write_report",
    "write_results",
]
