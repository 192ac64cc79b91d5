import dataclasses
import shutil
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse

import vmijax
from vmijax import InputError, regularisers, simulate
from vmijax._io import result_estimate, result_setup
from vmijax._options.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::vmijax.FitWarning")

VERSION_1 = Path(__file__).parent / "data" / "version-1.h5"
SHAPE, CENTRE, WINDOW = (64, 70), (31.4, 35.2), (12, 28)
RINGS = [simulate.Ring(20, 2, axes=simulate.aligned(0.6), probe=simulate.linear_probe(0.3, 2))]
BASIS = {"r_max": 30, "k_max": 15, "l_max": 6}


def expose(rings, seed, **distortion):
    return simulate.image(simulate.ions(rings, 3e4, seed=seed), SHAPE, CENTRE, **distortion)


def cos2(parameters):
    return parameters.channel(*WINDOW).cos2


def assert_same(first, second, path="fit"):
    """Compares every field, so that one which is added but not stored fails here."""
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            if field.name != "kept":  # rebuilt from the views
                values = (getattr(side, field.name) for side in (first, second))
                assert_same(*values, f"{path}.{field.name}")
    elif isinstance(first, dict):
        assert list(first) == list(second), path
        assert_same(tuple(first.values()), tuple(second.values()), path)
    elif isinstance(first, tuple):
        assert isinstance(second, tuple), path
        for pair in zip(first, second, strict=True):
            assert_same(*pair, path)
    elif sparse.issparse(first):
        assert_same(first.toarray(), second.toarray(), path)
    else:
        np.testing.assert_array_equal(first, second, err_msg=path)


def reloaded(result, folder):
    result.save(folder / "result.h5")
    return vmijax.load(folder / "result.h5")


@pytest.fixture(scope="module")
def fit():
    """A joint fit with a fitted detector and a warning, since its l_max is too low."""
    distortion = {"axis": 10, "ellipse": (1.03, 30)}
    fit = vmijax.align(
        expose(RINGS, 1, **distortion),
        expose(simulate.probe_only(RINGS), 2, **distortion),
        geometry="parallel",
        axis="auto",
        ellipse="auto",
        background="auto",
        calibration=vmijax.Calibration(0.01, "cm⁻¹"),
        **BASIS | {"l_max": 2},
    )
    fit.source = "größe 1.tif"
    return fit


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path / "copy.h5"))


def test_a_loaded_fit_gives_every_number_again(fit, tmp_path):
    loaded = reloaded(fit, tmp_path)
    assert fit.warnings and fit.ellipse_err[0] > 0
    for name in (
        *("_estimate", "_settings", "source", "calibration", "warnings", "covariance"),
        *("centre_err", "ellipse_err", "reduced_chi2", "image", "probe_image", "probe"),
    ):
        assert_same(getattr(fit, name), getattr(loaded, name), name)
    assert_same(fit.channel(*WINDOW), loaded.channel(*WINDOW))
    assert_same(fit.spectrum(), loaded.spectrum())
    assert loaded.summary() == fit.summary()
    np.testing.assert_allclose(loaded.influence(cos2), fit.influence(cos2), rtol=1e-9, atol=1e-15)


def test_pixel_maps_and_the_linear_path_survive(tmp_path):
    image = expose(RINGS, 3)
    fit = vmijax.invert(
        image,
        method="svd",
        cutoff=1e-3,
        mask=np.arange(image.size).reshape(SHAPE) % 97 == 0,
        gain=np.linspace(0.95, 1.05, image.size).reshape(SHAPE),
        background=np.full(SHAPE, 0.01),
        variance=image + 1.0,
        **BASIS,
    )
    loaded = reloaded(fit, tmp_path)
    assert_same(fit._estimate, loaded._estimate)
    assert_same(fit.image, loaded.image)
    assert_same(fit.channel(*WINDOW), loaded.channel(*WINDOW))


def test_the_grid_of_a_hit_list_survives(tmp_path):
    x, y = np.round(2 * simulate.hits(simulate.ions(RINGS, 3e4), (-5.0, 3.0)).T) / 2
    fit = vmijax.invert(vmijax.Hits(x, y), method="svd", **BASIS)
    assert fit._estimate.views[0].frame.pitch != 1
    assert_same(fit.image, reloaded(fit, tmp_path).image)


def test_a_saved_probe_keeps_its_uncertainty(fit, tmp_path):
    probe = reloaded(fit.probe, tmp_path)
    assert isinstance(probe, vmijax.Probe)
    assert probe.covariance.any()
    assert_same(fit.probe, probe)


def test_every_setting_is_stored():
    names = {field.name for field in dataclasses.fields(Settings)}
    assert names == {
        *result_setup._SETTINGS + result_setup._OPTIONAL_SETTINGS,
        "regulariser",
        "optimiser",
        "recoil",
    }


@pytest.mark.parametrize(
    "regulariser",
    ["auto", None, "total-variation", regularisers.adaptive() + 0.5 * regularisers.ridge()],
)
def test_built_in_regularisers_are_rebuilt(regulariser, tmp_path):
    settings = Settings(regulariser=regulariser)
    with h5py.File(tmp_path / "settings.h5", "w") as file:
        result_setup.write_settings(file, settings)
        assert result_setup.read_settings(file).terms == settings.terms


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"optimiser": optax.adam(0.05)}, "a custom optimiser"),
        (
            {"regulariser": 2 * regularisers.Regulariser(lambda p: jnp.sum(p.scale), "ridge")},
            "the regulariser 'ridge'",
        ),
    ],
)
def test_the_users_code_is_not_kept_and_a_refit_says_so(options, named, tmp_path):
    fit = vmijax.load(VERSION_1)
    fit._settings = dataclasses.replace(fit._settings, **options)
    loaded = reloaded(reloaded(fit, tmp_path), tmp_path)
    assert loaded.channel(*WINDOW).cos2_err == fit.channel(*WINDOW).cos2_err
    with pytest.raises(InputError, match=f"{named}.*Fit the image again"):
        loaded.bootstrap(cos2, replicas=2)


def test_a_version_1_file_still_gives_its_numbers():
    """The file is a fit to simulated ions, and must never be made again."""
    fit = vmijax.load(VERSION_1)
    ring = fit.channel(*WINDOW)
    pinned = {
        "counts": 15710.59,
        "radius": 20.01987,
        "energy": 2.033981,
        "cos2": 0.5458537,
        "cos2_err": 0.003672662,
        "cos2_probe_err": 0.002135028,
        "cos2_2d": 0.7837705,
        "overlap": 0.6807478,
    }
    assert {name: getattr(ring, name) for name in pinned} == pytest.approx(pinned, rel=1e-6)
    assert (ring.beta[4], ring.beta_err[4]) == pytest.approx((0.5567583, 0.0311491), rel=1e-6)
    assert fit.centre + fit.centre_err == pytest.approx((29.42549, 32.25567, 0.1066169, 0.04334197))
    assert fit.image.data.sum() == 20163
    assert np.nansum(fit.image.fitted) == pytest.approx(20152.87, rel=1e-4)
    assert (fit.source, fit.converged, fit.warnings) == ("simulated.tif", True, ())


def test_a_version_1_scan_still_gives_its_numbers():
    """The file is a scan of simulated ions, and must never be made again."""
    scan = vmijax.load(VERSION_1.with_name("version-1-scan.h5"))
    trace = scan.channel(8, 16)
    pinned = {
        "cos2": [0.3995039, 0.5970693],
        "cos2_err": [0.003507804, 0.003876097],
        "cos2_probe_err": [0.002457619, 0.002574763],
        "cos2_2d": [0.6851853, 0.8152336],
    }
    for name, (first, last) in pinned.items():
        np.testing.assert_allclose(getattr(trace, name), [first, np.nan, last], rtol=1e-6)
    assert scan.delays.tolist() == [-1, 0, 2.5] and "blank" in scan.reasons[1]


def test_the_layout_is_the_documented_one(fit, tmp_path):
    fit.save(tmp_path / "result.h5")
    manual = (Path(__file__).parents[1] / "docs" / "results.md").read_text(encoding="utf-8")
    with h5py.File(tmp_path / "result.h5") as file:
        header = {name: file.attrs[name] for name in ("format", "format_version", "kind")}
        np.testing.assert_array_equal(file["parameters/coefficients"], fit.coefficients)
        names = {*file.attrs}
        file.visititems(lambda path, node: names.update([*path.split("/"), *node.attrs]))
    assert header == {"format": "vmijax", "format_version": 3, "kind": "fit"}
    assert [n for n in names if not n.isdigit() and f"{n}`" not in manual] == []


def test_a_newer_format_is_refused(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs.update(format_version=4, package_version="9.0")
    with pytest.raises(InputError, match=r"copy.h5 .*version 4, from vmijax 9.0.*Upgrade"):
        vmijax.load(copy)


def test_other_files_are_refused(tmp_path):
    np.save(tmp_path / "image.npy", np.ones((20, 20)))
    h5py.File(tmp_path / "camera.h5", "w").close()
    for name in ("image.npy", "camera.h5", "."):
        with pytest.raises(InputError, match="is not a vmijax result"):
            vmijax.load(tmp_path / name)
    with pytest.raises(InputError, match="no such file"):
        vmijax.load(tmp_path / "absent.h5")


@pytest.mark.parametrize("damage", ["cut", "flipped", "missing", "reshaped"])
def test_damage_is_refused(damage, copy):
    content = bytearray(copy.read_bytes())
    with h5py.File(copy, "r+") as file:
        place = file["covariance/total"].id.get_offset()
        del file["parameters/coefficients"]
        if damage == "reshaped":
            file["parameters/coefficients"] = np.ones((3, 3))
    if damage in ("cut", "flipped"):
        content[place + 5] ^= 1
        copy.write_bytes(content[: len(content) // 2] if damage == "cut" else content)
    with pytest.raises(InputError, match=r"copy.h5 cannot be read.*corrupt"):
        vmijax.load(copy)


def test_an_interrupted_save_leaves_the_earlier_file(fit, copy, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(result_estimate, "write_covariance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(copy)
    assert list(copy.parent.iterdir()) == [copy]
    assert copy.read_bytes() == VERSION_1.read_bytes()


def test_measurements_are_not_overwritten(fit, tmp_path):
    np.savetxt(tmp_path / "image.csv", np.ones((20, 20)), delimiter=",")
    with h5py.File(tmp_path / "camera.h5", "w") as file:
        file["aligned"] = file["probe"] = np.ones((20, 20))
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        for write in (fit.save, fit.probe.save, fit.to_csv, fit.spectrum_to_csv):
            with pytest.raises(InputError, match="may hold measured data"):
                write(path)
        assert path.read_bytes() == before
