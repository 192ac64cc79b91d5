"""The curves from which a fit chose its regularisation."""

from matplotlib.axes import Axes

from vmijax._errors import InputError
from vmijax._results.analysis import Analysis
from vmijax.plots._channels import of_one_fit
from vmijax.plots._style import axes_or_new, legend, line_style, literal


@of_one_fit
def strengths(fit: Analysis, ax: Axes | None = None) -> Axes:
    """The cost of each strength that was tried, for each regulariser whose strength was chosen.

    A dotted line marks the chosen one. Differences in cost of about 1 do not matter.
    """
    curves = {name: curve for name, curve in fit.strengths.items() if len(curve.costs) > 1}
    if not curves:
        raise InputError(
            "This fit chose no strength. Use the gradient method, with a regulariser that is not "
            "multiplied by a number."
        )
    ax = axes_or_new(ax)
    for index, (name, curve) in enumerate(curves.items()):
        style = line_style(index)
        label = f"{literal(name).lstrip('_')}: {curve.chosen:.3g} ({curve.criterion})"
        ax.plot(curve.strengths, curve.costs - curve.costs.min(), marker=".", label=label, **style)
        ax.axvline(curve.chosen, color=style["color"], linestyle=":")
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="strength", ylabel=r"cost above the lowest ($\chi^2$)", ylim=(-0.2, None))
    legend(ax)
    return ax
