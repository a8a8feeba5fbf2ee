"""The report's charts, as SVG addresses. No text of the user's is drawn: the page holds that."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from streamcore.linalg.rows import Floats
from streamcore.models.fit import Fit
from streamcore.models.presentation.plots import ACCENT, INK, draw_coefficient, draw_groups
from streamcore.report.data import Spectrum

_PROVED = "#1a7f4b"
_FAR, _MOST_IN_LEGEND = "#c2410c", 5
_STYLE: Any = {
    "font.size": 9,
    "svg.hashsalt": "streamcore",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.edgecolor": "#c5ccd6",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
}


def spectrum_chart(spectrum: Spectrum) -> str:
    """Draw each eigenvalue's error, inside the band that is proved."""
    with rc_context(_STYLE):
        figure, axes = _canvas(4.6, 2.5)
        errors, count = spectrum.values - 1, len(spectrum.values)
        if spectrum.bounds:
            low, high = (bound - 1 for bound in spectrum.bounds)
            axes.axhspan(low, high, color=_PROVED, alpha=0.1, linewidth=0)
            axes.hlines([low, high], 0.5, count + 0.5, _PROVED, linewidth=1)
            axes.annotate(
                "proved bound", (0.6, high), (2, 3), textcoords="offset points", color=_PROVED
            )
        axes.plot(
            np.arange(1, count + 1), errors, "o", color=ACCENT, markersize=4 if count < 60 else 2
        )
        limit = 1.3 * max(np.abs([*errors, *(np.array(spectrum.bounds or 1) - 1).flat]).max(), 1e-5)
        axes.set(xlim=(0.5, count + 0.5), ylim=(-limit, limit), xlabel="direction", ylabel="error")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        return _address(figure)


def coefficient_chart(fits: Sequence[Fit], name: str) -> str:
    """Draw one coefficient across quantiles, with its intervals or its approximation errors."""
    return _quantile_chart(draw_coefficient, fits, name)


def groups_chart(fits: Sequence[Fit], name: str) -> str:
    """Draw one coefficient of all groups: across quantiles, or if there is one as a histogram."""
    if len({fit.quantile for fit in fits}) > 1:
        return _quantile_chart(draw_groups, fits, name)
    with rc_context(_STYLE):
        figure, axes = _canvas(2.3, 1.5)
        values = np.array([fit.coefficients[name] for fit in fits])
        axes.hist(
            np.clip(values, *np.quantile(values, [0.01, 0.99], method="nearest")),
            20,
            color=ACCENT,
            alpha=0.7,
        )
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        return _address(figure)


def _quantile_chart(draw: Callable[..., None], fits: Sequence[Fit], name: str) -> str:
    with rc_context(_STYLE):
        figure, axes = _canvas(2.3, 1.5)
        draw(axes, fits, name)
        if np.prod(axes.get_ylim()) < 0:
            axes.axhline(0, color=INK, linewidth=0.6, linestyle=":")
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
        axes.yaxis.set_major_locator(MaxNLocator(3))
        return _address(figure)


def batch_chart(
    places: Floats,
    lines: Mapping[str, Floats],
    nominal: Sequence[float | None] = (),
    marked: Sequence[float] = (),
    is_log: bool = False,
) -> str:
    """Draw some lines over the batches. Lines that have `nominal` values are shares.

    The batches at the `marked` places are shaded.
    """
    with rc_context(_STYLE):
        figure, axes = _canvas(3.3, 1.9)
        colours = colormaps["viridis"](np.linspace(0.15, 0.8, len(lines)))
        style = "o-" if len(places) < 40 else "-"
        for number, (label, values) in enumerate(lines.items()):
            colour = ACCENT if len(lines) == 1 else colours[number]
            axes.plot(places, values, style, color=colour, markersize=2.5, linewidth=1, label=label)
            if nominal and nominal[number] is not None:
                axes.axhline(nominal[number], color=colour, linewidth=0.7, linestyle=":")
        for place in marked:
            axes.axvline(place, color=_FAR, alpha=0.3, linewidth=3, zorder=0)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.yaxis.set_major_locator(MaxNLocator(4))
        if nominal:
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        every = np.concatenate(list(lines.values()))
        if is_log and len(every := every[every > 0]) and every.max() > 20 * every.min():
            axes.set_yscale("log")
        if 1 < len(lines) <= _MOST_IN_LEGEND:
            where = {"loc": "lower left", "bbox_to_anchor": (0, 0.98), "ncols": len(lines)}
            axes.legend(frameon=False, handlelength=1, columnspacing=0.8, borderpad=0, **where)
        axes.set(xlabel="batch")
        return _address(figure)


def score_chart(scores: Floats, distances: Floats, weights: Floats) -> str:
    """Draw the first two scores, or one against the distance. A dot's area is its weight."""
    with rc_context(_STYLE):
        figure, axes = _canvas(4.6, 3.4)
        upward = scores[:, 1] if scores.shape[1] > 1 else distances
        areas, far = (
            np.clip(7 * weights / weights.mean(), 2.5, 40),
            distances > np.quantile(distances, 0.98),
        )
        for rows, colour, label in (
            (~far, ACCENT, None),
            (far, _FAR, "furthest from the fit"),
        ):
            axes.scatter(
                scores[rows, 0],
                upward[rows],
                areas[rows],
                colour,
                alpha=0.45,
                linewidths=0,
                label=label,
                rasterized=True,
            )
        axes.set(xlabel="score 0", ylabel="score 1" if scores.shape[1] > 1 else "distance")
        axes.legend(frameon=False, markerscale=1.5, loc="lower right", bbox_to_anchor=(1, 0.98))
        return _address(figure)


def scree_chart(losses: Sequence[float]) -> str:
    """Draw the loss at each k, as a share of that with no component."""
    with rc_context(_STYLE):
        figure, axes = _canvas(4.6, 3.4)
        axes.plot(np.divide(losses, losses[0] or 1), "o-", color=ACCENT, markersize=4)
        axes.set(xlabel="k", ylabel="loss left")
        axes.set_ylim(bottom=0)
        axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        return _address(figure)


def outlier_chart(distances: Floats, cutoffs: tuple[float, float]) -> str:
    """Draw (m, 2) distances within a subspace and from it. A long axis is logarithmic."""
    with rc_context(_STYLE):
        figure, axes = _canvas(4.6, 3.4)
        is_far = (distances > cutoffs).any(axis=1)
        for rows, colour in ((~is_far, ACCENT), (is_far, _FAR)):
            axes.scatter(*distances[rows].T, 9, colour, alpha=0.5, linewidths=0, rasterized=True)
        limits = np.maximum(1.2 * distances.max(axis=0, initial=0), np.multiply(cutoffs, 1.5))
        for scale, line, cutoff, limit in zip(
            (axes.set_xscale, axes.set_yscale),
            (axes.axvline, axes.axhline),
            cutoffs,
            limits,
            strict=True,
        ):
            line(cutoff, color=INK, linewidth=0.7, linestyle=":")
            if (decades := np.log10(limit / cutoff)) > 1:
                scale("symlog", linthresh=10 ** np.ceil(np.log10(cutoff)), linscale=decades / 2)
        axes.set(xlim=(0, limits[0]), ylim=(0, limits[1]))
        axes.set(xlabel="distance within the subspace", ylabel="distance from it")
        return _address(figure)


def _canvas(width: float, height: float) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots()


def _address(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=220, transparent=True, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
