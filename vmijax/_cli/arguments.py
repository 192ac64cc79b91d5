"""The commands and their options.

An option is left out of the parsed arguments unless it was given, so the defaults are those of the
Python calls. One that is named like a keyword of `invert`, `align` or `read` is passed on to it.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from vmijax._cli import values
from vmijax._cli.stdout import write_out
from vmijax._errors import InputError
from vmijax._version import __version__

_Add: TypeAlias = Callable[..., Any]

_EXIT_STATUS = "Exit status: 0 done; 2 bad input or usage; 3 a fit did not converge."
_UNITS = "Lengths are in pixels and angles in degrees. What is left out is chosen from the data."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a user's script would break when an option is added.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)
        # As from Python 3.14, take -1e-3, -5:5 and -1,0,1 for values.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def _print_message(self, message: str, file: Any = None) -> None:
        write_out(message)  # the help and the version; argparse would hide a failure

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    return parser().parse_args(argv)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="vmijax",
        description="Invert velocity map images, with a non-uniform detection function.",
        epilog=_EXIT_STATUS,
    )
    top.add_argument("--version", action="version", version=f"vmijax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, purpose: str, usage: str, notes: str = "") -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}. {notes}",
            usage=f"vmijax {name} {usage}[options]",
            epilog=_EXIT_STATUS,
        )

    invert = command("invert", "invert images that were detected uniformly", "IMAGE... ", _UNITS)
    align = command(
        "align",
        "recover molecular alignment, with the probe's preference taken out",
        "IMAGE... [--probe PROBE] (--geometry NAME | --omega DEG --alpha DEG) ",
        _UNITS,
    )
    demo = command("demo", "simulate an experiment and analyse it, in a new folder", "")
    _printing(demo.add_argument)
    _probe(align.add_argument_group("probe").add_argument)
    for each in (invert, align):
        each.add_argument(
            "files", nargs="+", metavar="IMAGE", help="several, or a stack, are a scan"
        )
        for title, fill in _GROUPS.items():
            fill(each.add_argument_group(title).add_argument)
    return top


def _printing(add: _Add) -> None:
    add("--json", action="store_true", default=False, help="print JSON in place of the table")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal only")


def _results(add: _Add) -> None:
    add(
        "--channel",
        dest="ranges",
        action="append",
        default=None,
        type=values.channel,
        metavar="A:B",
        help="the ions between two radii; repeatable; default: the spectrum's peaks",
    )
    add(
        "--lines",
        nargs="?",
        const=None,
        type=values.radii,
        metavar="R,R,...",
        help="fit Gaussian lines near these radii; default: the spectrum's peaks",
    )
    add("--lines-csv", metavar="FILE", help="a table of the lines")
    add("-o", "--output", dest="result", metavar="RESULT.h5", help="save all, for vmijax.load")
    add("--csv", metavar="FILE", help="a table of the channels")
    add("--spectrum-csv", metavar="FILE", help="a table of all that depends on the radius")
    add("--fitted", metavar="IMAGE.tif", help="the fitted image; also .npy")
    add("--slice", metavar="IMAGE.tif", help="the slice through the 3D distribution; also .npy")
    add("--plot", metavar="FIGURE.png", help="the report figure; also .pdf or .svg")
    _printing(add)


def _probe(add: _Add) -> None:
    add("--probe", help="the isotropic sample's image or hits, or a saved probe")
    add("--geometry", metavar="NAME", help="parallel, perpendicular or circular")
    add("--omega", type=float, metavar="DEG", help="the probe axis's angle from the symmetry axis")
    add("--alpha", type=float, metavar="DEG", help="its azimuth from the detector's normal")
    add(
        "--geometries",
        type=values.geometries,
        metavar="NAME,NAME,...",
        help="the images are one sample, each in its geometry; --probe may then be left out",
    )
    add(
        "--recoil",
        type=values.recoil,
        metavar="DEG|A:B:DEG,...|auto",
        help="take out non-axial recoil: one angle, one for each channel, or fitted",
    )
    add("--joint", action=argparse.BooleanOptionalAction, help="fit both images at once (default)")
    add(
        "--isotropic",
        type=values.span,
        metavar="A:B",
        help="in place of --probe: the delays at which a scan is unaligned. A perpendicular scan "
        "needs neither",
    )
    add("--save-probe", metavar="PROBE.h5", help="keep the fitted probe, to give as --probe")
    add("--probe-dataset", metavar="NAME", help="the probe's array or group in its file")
    add("--sum-probe", action="store_true", help="add up the probe's frames or files")
    add("--probe-centre", "--probe-center", **_CENTRE, help="where it differs from --centre")
    add(
        "--find-probe-centre",
        dest="probe_centre",
        action="store_const",
        const="auto",
        help="find it, although --centre is given",
    )
    add("--probe-axis", **_AXIS, help="where it differs from --axis")
    add("--probe-background", **_BACKGROUND, help="where it differs from --background")
    add("--probe-variance", **_VARIANCE, help="the probe image's; --variance is the sample's")
    add("--probe-l-max", type=int, metavar="L", help="the detection function's highest order")
    add("--probe-odd", action="store_true", help="give it odd orders too")
    add("--probe-smoothness", type=float, metavar="S", help="the strength of its radial smoothing")


def _detector(add: _Add) -> None:
    add("--centre", "--center", **_CENTRE, help="default: fitted")
    add("--axis", **_AXIS, help="the symmetry axis's tilt from row 0 towards higher columns")
    add("--ellipse", type=values.ellipse, metavar="RATIO:DEG|auto", help="default: round")
    add("--distortion", choices=["auto"], help="fit rings that are neither round nor elliptical")
    add("--efficiency", choices=["auto", "uniform"], help="auto: unevenness counts in the errors")
    add("--background", **_BACKGROUND, help="default: a level is fitted if one shows")
    add("--gain", type=Path, metavar="FILE", help="each pixel's relative efficiency")
    add("--mask", type=Path, metavar="FILE", help="leave out the pixels where this is not 0")
    add("--inner-radius", type=float, metavar="R", help="leave out the pixels inside it")
    add("--outer-radius", type=float, metavar="R", help="leave out the pixels outside it")
    add("--rim", type=values.rim, metavar="ROW:COL:R|auto|none", help="the detector's active disc")
    add("--saturation", **_FOUND, help="the value at which the camera clips")
    add("--spot", **_FOUND, help="the radius of a spot of ions at rest")
    add("--keep-blemishes", action="store_true", help="keep hot and dead patches and lines")


def _fit(add: _Add) -> None:
    add("--l-max", type=int, metavar="L", help="the highest Legendre order")
    add("--odd", action="store_true", help="include odd orders, for orientation")
    add("--r-max", type=float, metavar="R", help="the radius of the last Gaussian")
    add("--k-max", type=int, metavar="K", help="the number of Gaussians, less one")
    add("--sigma", type=float, metavar="WIDTH", help="the Gaussians' width")
    add("--method", metavar="NAME", help="gradient (default), svd or landweber")
    add("--plain", action="store_true", help="with svd: pBasex and nothing else")
    add("--positivity", metavar="NAME", help="auto, none, projected or softplus")
    add("--likelihood", metavar="NAME", help="auto (default), poisson or gaussian")
    add("--variance", **_VARIANCE, help="of each pixel, for the Gaussian likelihood")
    add(
        "--regulariser",
        "--regularizer",
        action="append",
        type=values.name_and_number,
        metavar="NAME[:STRENGTH]",
        help="adaptive (default), ridge, smoothness, angular-damping, total-variation, entropy "
        "or none; repeat it to add them",
    )
    add(
        "--optimiser",
        "--optimizer",
        type=values.name_and_number,
        metavar="NAME[:RATE]",
        help="one of optax's, such as lbfgs or adam:0.05; default: Newton steps",
    )
    add("--max-steps", type=int, metavar="N", help="of the optimiser or of Landweber's iteration")
    add("--cutoff", type=float, metavar="PART", help="for svd: drop smaller singular values")


def _energy(add: _Add) -> None:
    add("--calibration", type=float, metavar="K", help="energy = K r^2")
    add("--known-line", nargs=2, type=float, metavar=("RADIUS", "ENERGY"), help="in place of K")
    add("--energy-unit", metavar="UNIT", help="default: eV")


def _reading(add: _Add) -> None:
    add("--dataset", metavar="NAME", help="the array or group in a file that holds several")
    add("--frame-axis", type=int, metavar="N", help="the axis that counts the frames, from 0")
    add("--sum", action="store_true", help="add up all frames and files into one image")
    add("--shape", nargs=2, type=int, metavar=("ROWS", "COLS"), help="raw binary: a frame's size")
    add("--dtype", metavar="TYPE", help="raw binary: a NumPy type, such as uint16 or '>u2'")
    add("--offset", type=int, metavar="BYTES", help="raw binary: the header to skip")
    add("--hits", action="store_true", help="the file is a list of x, y = column, row")
    add("--grid", dest="hits", action="store_false", help="three columns are x, y, value")
    add("--columns", nargs=2, type=values.column, metavar=("X", "Y"), help="names, or from 0")
    add("--gate", type=values.gate, metavar="[COLUMN:]LOW:HIGH", help="default column: tof")
    add("--delay-column", type=values.column, metavar="COLUMN", help="default: delay; or none")
    add("--scale", type=values.scale, metavar="S|X:Y", help="pixels per unit of the hits")


def _scans(add: _Add) -> None:
    add(
        "--delays",
        type=values.delays,
        metavar="names|A,B,...|FILE",
        help="from the files' names, which also sorts them; a list; or a file, one a line",
    )
    add("--sort", action="store_true", help="order the files by the numbers in their names")
    add("--scheduler", metavar="ADDRESS", help="fit the frames on this Dask cluster")


_CENTRE = {"nargs": 2, "type": float, "metavar": ("ROW", "COL")}
_FOUND = {"type": values.found_or_given, "metavar": "VALUE|auto|none"}
_AXIS = {"type": values.angle_or_auto, "metavar": "DEG|auto"}
_BACKGROUND = {"type": values.background, "metavar": "LEVEL|FILE|auto"}
_VARIANCE = {"type": values.number_or_file, "metavar": "VALUE|FILE"}
_GROUPS = {
    "results": _results,
    "detector": _detector,
    "fit": _fit,
    "energy": _energy,
    "reading": _reading,
    "scans": _scans,
}
