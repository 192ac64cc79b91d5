"""From the pilots to the problem that the final fit solves, and the point from which it starts."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from vmijax._data.measurement import Measurement
from vmijax._data.probe import KnownProbe
from vmijax._fitting.pilot import Pilot
from vmijax._fitting.preparation import Preparation
from vmijax._inference.estimate import Estimate
from vmijax._inference.problem import selection
from vmijax._model.layout import Arrangement, Layout
from vmijax._model.recoil import LARGEST
from vmijax._options.settings import Settings


def starting_point(preparation: Preparation, settings: Settings) -> Estimate:
    (sample, brightness), probe = preparation.pooled, preparation.probe
    basis, probing = sample.equations.basis, sample.measurement.arrangement.probing
    pilots = list(preparation.samples)
    measurements = [pilot.measurement for pilot in pilots]
    blocks = {
        "coefficients": sample.cloud.coefficients,
        "probe_beta": sample.cloud.beta[:, 1:],
        "brightness": brightness,
        "recoil_squared": preparation.recoil.squares,
    }
    priors = {"coefficients": sample.prior.precision(basis) * float(settings.is_adaptive)}
    lenient = {"coefficients": sample.prior.lenient.precision(basis) * float(settings.is_adaptive)}
    strengths = {"adaptive": sample.curve} if settings.is_adaptive else {}
    known = {}
    if isinstance(probe, KnownProbe):
        known["probe_beta"] = probe.covariance_at(basis)
    elif isinstance(probe, Pilot):
        arrangement = Arrangement(replace(probing, omega=0.0, alpha=0.0), isotropic=True)
        pilots.append(probe)
        measurements.append(Measurement.of(probe.measurement.view, basis, arrangement))
        blocks["probe_profile"], strengths["probe"] = probe.cloud.coefficients[:, 0], probe.curve
        priors["probe_beta"] = probe.prior.beta_precision(probing.orders)
        priors["probe_profile"] = probe.prior.profile_precision()
        lenient["probe_profile"] = probe.prior.lenient.profile_precision()
    elif probe is not None:
        prior = replace(sample.prior, restored=1.0, **probe.smoothing)
        priors["probe_beta"] = prior.beta_precision(probing.orders)

    detector = {
        each.arrangement.detector_name(name): each.view.detector[name]
        for each in measurements
        for name in each.view.free
    }
    known["detector"] = linalg.block_diag(*(pilot.detector_covariance for pilot in pilots))
    channels = preparation.recoil.channels
    if settings.fits_recoil:
        priors["recoil_squared"] = sparse.eye_array(len(channels)) / LARGEST**4
    else:
        known["recoil_squared"] = np.zeros((len(channels),) * 2)
    arrangements = tuple(each.arrangement for each in measurements)
    layout = Layout(basis, arrangements, tuple(detector), channels)
    empty = {name: sparse.csr_array((len(layout.places(name)),) * 2) for name in layout.shapes}
    precision, penalty = (
        sparse.csr_array(sparse.block_diag([*(empty | priors | own).values()]))
        for own in ({}, lenient)
    )
    return Estimate(
        layout,
        layout.join(blocks | {"detector": [*detector.values()]}),
        scale=sample.prior.peak,
        views=tuple(each.view for each in measurements),
        method=settings.method,
        joint=layout.has_probe_image and settings.joint and settings.method == "gradient",
        prior=precision,
        penalty=penalty,
        held=layout.places(*known),
        held_covariance=linalg.block_diag(*known.values()),
        converged=True,
        steps=0,
        settled=all(pilot.settled for pilot in pilots),
        cutoff=settings.least_singular_value,
        strengths=strengths,
        kept=tuple(measurements),
    )


def prior_at(
    preparation: Preparation, layout: Layout, name: str
) -> tuple[list[float], list[sparse.sparray]]:
    """Three strengths of the learnt prior of this name, and its precision over the vector at each.

    It is linear in the strength on either side of the second.
    """
    probe, block = preparation.probe, "coefficients" if name == "adaptive" else "probe_beta"
    prior = (probe if name == "probe" and isinstance(probe, Pilot) else preparation.pooled[0]).prior
    strengths, places = [0.0, prior.loosest, 1.0], selection(layout.places(block), layout.size)
    priors = (replace(prior, strength=strength) for strength in strengths)
    if name == "adaptive":
        precisions = [each.precision(layout.basis) for each in priors]
    else:
        precisions = [each.beta_precision(layout.probing.orders) for each in priors]
    return strengths, [places @ precision @ places.T for precision in precisions]
