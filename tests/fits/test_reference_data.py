"""Public images and an independent simulator. These skip without the reference data."""

import runpy

import numpy as np
import pytest

import vmijax
from vmijax.plots._images import signal_radius

OXYGEN = {(255, 280): -0.45, (330, 350): -0.84, (350, 370): -0.90, (370, 390): -0.93}


@pytest.mark.parametrize("concentration", [2.5, 11.3], ids=["weak", "strong"])
@pytest.mark.parametrize("geometry", ["parallel", "perpendicular", "circular", "oblique"])
def test_standard_case(shared, geometry, concentration):
    ions = type("Ions", (), runpy.run_path(shared / "ions.py"))
    probes, omega, alpha = ions.GEOMETRIES[geometry]
    axes = ions.watson(concentration)
    clouds = (
        ions.draw(ions.two_rings(probes, axes), 10**6, omega, alpha, seed=1),
        ions.draw(ions.two_rings(probes), 10**6, 0, 0, seed=2),
    )
    images = (ions.expose(cloud, ions.SHAPE, ions.CENTRE) for cloud in clouds)
    fit = vmijax.align(*images, omega=omega, alpha=alpha)
    for window in ions.WINDOWS:
        assert fit.channel(*window).cos2 == pytest.approx(ions.moment(axes, 2), abs=0.004)
    assert fit.centre == pytest.approx(ions.CENTRE, abs=0.1)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("method", ["gradient", "svd"])
def test_oxygen_anisotropy_is_that_of_rbasex(shared, method):
    fit = vmijax.invert(vmijax.read(shared / "images/O2-ANU1024.txt.bz2"), method=method)
    for window, beta in OXYGEN.items():
        assert fit.channel(*window).beta[2] == pytest.approx(beta, abs=0.03)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_fitting_the_ellipse_sharpens_real_rings(shared):
    image = vmijax.read(shared / "images/im_example.asc")
    circular, elliptical = (vmijax.invert(image, ellipse=e) for e in (None, "auto"))
    assert elliptical.reduced_chi2 < circular.reduced_chi2
    stretch = np.log(elliptical.ellipse[0]) / 2
    assert stretch > 0.02
    for window in (70, 92), (92, 118):
        before, after = (fit.channel(*window) for fit in (circular, elliptical))
        # Taken for a circle, an evenly lit ellipse adds this to the variance of the radius.
        smear = (stretch * after.radius) ** 2 / 2
        assert before.width**2 - after.width**2 == pytest.approx(smear, rel=0.4)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_main_ring_stays_in_the_table_and_the_figure_about_the_wrong_axis(shared):
    fit = vmijax.invert(vmijax.read(shared / "images/dataset1.dat.gz"))
    assert "axis of 90" in fit.warnings[0]
    assert any(low < 121 < high for low, high in (each.range for each in fit.channels()))
    assert signal_radius(fit) > 121
