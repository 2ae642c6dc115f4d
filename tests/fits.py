"""Fits that many tests share. Each is made once per process, and data of these shapes compile nothing new."""

import functools
from dataclasses import replace

import pci_jax
from pci_jax.simulation.paper import PAPER_BAND, paper_case

HOUR = 3600.0
SAMPLER = pci_jax.Sampler(draws=1000)


@functools.cache
def binary_problem():
    """The paper's case: a year of HM Cnc in unequal noise."""
    return pci_jax.prepare_binary(paper_case(1), PAPER_BAND)


def flat_posterior():
    """That of `binary_problem`, under the flat prior on the linear amplitudes."""
    posterior = binary_problem().posterior
    return replace(posterior, coordinates=replace(posterior.coordinates, amplitude_prior="flat"))


@functools.cache
def binary_fit():
    return pci_jax.sample(binary_problem(), seed=1, sampler=SAMPLER)


def ranging_record(seed=1, **options):
    """An hour at 2 Hz, with the default constant delays unless `delays` is given."""
    return pci_jax.simulate(HOUR, 0.5, seed=seed, **options)


@functools.cache
def ranging_problem():
    return pci_jax.prepare_ranging(ranging_record())


@functools.cache
def ranging_fit():
    return pci_jax.sample(ranging_problem(), seed=1, sampler=SAMPLER)
