"""Files that a release stored still give the numbers and error bars that it gave."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import vmijax

pytestmark = pytest.mark.filterwarnings("ignore::vmijax.FitWarning")

FOLDER = Path(__file__).parent / "data" / "released"
FITS = ["detector", "maps", "hits", "joint", "two-step", "svd", "saved-probe"]
FILES = [*FITS, "probe", "scan", "scan-svd"]
FOLDER_2 = FOLDER.with_name("released-2")
FITS_2 = ["fit", "dome", "geometries", "no-probe", "recoil", "worn", "camera", "lines", "refit"]
FILES_2 = [*FITS_2, "probe", "scan", "scan-svd", "scan-bounded"]
WINDOWS = {"outer": (13.5, 24), "inner": (4, 13)}  # "scan" has stored errors for the outer alone
RADII = np.array([8.0, 10.5, 17.0, 19.5])

READ = 1e-6
"""The tolerance for what follows from the stored arrays, as a part of its largest value."""
REBUILT = 1e-3
"""The same for what needs the forward model again, whose own accuracy this is."""
ROUNDING = 1e-8
"""An error bar of zero is the root of a variance that is zero only to rounding."""


def tolerance(file, key):
    through_the_model = ("fitted", "sigma", "reduced_chi2", "cos2_2d")
    through_the_model += ("sensitivity",)
    if key == "agreement":  # it is not stored, and its release approximated the score's variance
        return 0.1
    is_scan_error = file.startswith("scan") and "_err" in key
    return REBUILT if is_scan_error or key.split(".")[-1].startswith(through_the_model) else READ


def attributes(owner, names, prefix=""):
    """A name that ends in ± brings its error. A dictionary gives an entry for each key."""
    found = {}
    for name in names.split():
        for each in (name[:-1], f"{name[:-1]}_err") if name.endswith("±") else (name,):
            value = getattr(owner, each)
            if isinstance(value, dict):
                found |= {f"{prefix}{each}[{key}]": item for key, item in value.items()}
            else:
                found[prefix + each] = value
    return found


def of_probe(probe):
    variances = np.diag(probe.covariance)
    return attributes(probe, "radii orders beta", "probe.") | {"probe.variances": variances}


def of_physics(result):
    found = attributes(result, "coefficients converged warnings")
    found |= attributes(result.basis, "r_max k_max l_max sigma odd", "basis.")
    if result.calibration:
        found |= attributes(result.calibration, "constant unit", "calibration.")
    measured = "range counts± radius± width± energy± cos2± cos2_probe_err cos2_2d± overlap± beta±"
    parts = {name: (result.channel(*window), measured) for name, window in WINDOWS.items()}
    over_r = "density± speed± energy_distribution± cos2± overlap± beta± probe_beta± determined"
    parts["spectrum"] = result.spectrum(RADII), over_r
    for name, (part, names) in parts.items():
        found |= attributes(part, names, f"{name}.")
        found |= {f"{name}.cos4": part.moment(4), f"{name}.cos4_err": part.moment_err(4)}
    return found


def of_image(image, prefix):
    found = {f"{prefix}extent": image.extent, f"{prefix}shape": image.data.shape}
    found[f"{prefix}total"] = np.nansum(image.data)
    step = len(image.data) // 8
    for name in ("data", "fitted", "sigma"):
        found[prefix + name] = getattr(image, name)[3::step, 2::step]
    return found


def difference(parameters):
    outer, inner = (parameters.channel(*window) for window in WINDOWS.values())
    return outer.cos2 - inner.cos2


def of_fit(fit):
    found = attributes(fit, "centre± axis± ellipse± background± likelihood reduced_chi2 source")
    found |= {f"strengths.{name}": curve.chosen for name, curve in fit.strengths.items()}
    found |= attributes(fit.propagate(difference), "value err probe_err", "difference.")
    found |= {"vector": fit.vector, "variances": np.diag(fit.covariance)}
    found |= {"density": fit.density(RADII * 0.6, RADII * 0.8)} | of_image(fit.image, "image.")
    if (probe_image := optional(fit, "probe_image")) is not None:
        found |= of_image(probe_image, "probe_image.")
    return found


def optional(result, name):
    try:
        return getattr(result, name)
    except vmijax.InputError:
        return None


def numbers(result):
    """All that is compared, by name."""
    if isinstance(result, vmijax.Probe):
        return of_probe(result)
    found = of_physics(result)
    if (probe := optional(result, "probe")) is not None:
        found |= of_probe(probe)
    if isinstance(result, vmijax.Fit):
        return found | of_fit(result)
    return found | attributes(result, "centre axis ellipse background delays sources reasons")


def of_lines(lines):
    found = attributes(lines, "names covariance converged warnings", "lines.")
    for index, line in enumerate([*lines, *lines.unlisted]):
        found |= attributes(line, "counts± radius± width± energy± cos2± beta±", f"line{index}.")
    return found


def numbers_2(result):
    """The same, with all that format version 2 added."""
    if isinstance(result, vmijax.Probe):
        return of_probe(result) | attributes(result, "recoil blurred")
    if isinstance(result, vmijax.Lines):
        return of_lines(result) | numbers_2(result.fit)
    if isinstance(result, vmijax.Refit):
        found = attributes(result, "values± names covariance misfit describes_data")
        return found | of_physics(result) | of_image(result.image, "image.")
    found = numbers(result)
    for name, window in WINDOWS.items():
        found |= attributes(result.channel(*window), "recoil± cos2_detector_err", f"{name}.")
    if result.efficiency:
        found |= attributes(result.efficiency, "depth length", "efficiency.")
        found["efficiency.map"] = result.efficiency.map[3::7, 2::7]
    if isinstance(result, vmijax.Fit):
        found |= attributes(result, "distortion± agreement free")
        flaws = "rim saturation saturated rows columns blemishes spot spot_counts"
        found |= attributes(result.flaws, flaws, "flaws.")
        found["sensitivity"] = result.sensitivity(difference, "background")
        for index, image in enumerate(result.images[1:]):
            found |= of_image(image, f"image{index + 2}.")
    return found


def agrees(value, released, part):
    value, released = np.asarray(value), np.asarray(released)
    if released.dtype.kind != "f" or not released.size:
        return value.tolist() == released.tolist()
    slack = part * np.abs(np.nan_to_num(released)).max() + ROUNDING
    return value.shape == released.shape and np.allclose(value, released, 0, slack, equal_nan=True)


def assert_as_released(path, result):
    file, released = path.stem, json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    found = numbers(result) if path.parent == FOLDER else numbers_2(result)
    changed = {
        key: (found.get(key), value)
        for key, value in released.items()
        if key not in found or not agrees(found[key], value, tolerance(file, key))
    }
    assert not changed, f"These have changed: {', '.join(changed)}"


@pytest.mark.parametrize(
    "path",
    [*(FOLDER / f"{file}.h5" for file in FILES), *(FOLDER_2 / f"{file}.h5" for file in FILES_2)],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_a_released_file_gives_its_numbers_also_once_saved_again(path, tmp_path):
    result = vmijax.load(path)
    assert_as_released(path, result)
    result.save(tmp_path / "again.h5")
    assert_as_released(path, vmijax.load(tmp_path / "again.h5"))


@pytest.mark.parametrize(
    ("file", "group", "key"),
    [
        ("fit", "settings", "positivity"),
        ("fit", "settings", "efficiency"),
        ("fit", "model", "stepwise"),
        ("camera", "image", "saturated"),
        ("camera", "image/noise", "spot"),
        ("probe", "probe", "stepwise"),
        ("scan", "shared", "cells"),
    ],
)
def test_a_key_that_its_format_requires_never_takes_a_default(file, group, key, tmp_path):
    path = shutil.copy(FOLDER_2 / f"{file}.h5", tmp_path)
    with h5py.File(path, "r+") as stored:
        del stored[group].attrs[key]
    with pytest.raises(vmijax.InputError, match=key):
        vmijax.load(path)


def test_a_released_probe_serves_a_new_fit():
    released = vmijax.load(FOLDER / "saved-probe.h5")
    probe = vmijax.load(FOLDER / "probe.h5")
    basis = attributes(released.basis, "r_max k_max l_max")
    image = np.nan_to_num(released.image.data)
    fit = vmijax.align(image, probe, geometry="perpendicular", **basis)
    now, then = (each.channel(*WINDOWS["outer"]) for each in (fit, released))
    assert now.cos2 == pytest.approx(then.cos2, abs=then.cos2_err)
    assert 0 < now.cos2_probe_err < now.cos2_err
    np.testing.assert_allclose(fit.probe.beta, released.probe.beta, atol=1e-12)
    np.testing.assert_allclose(fit.probe.covariance, released.probe.covariance, atol=1e-12)
