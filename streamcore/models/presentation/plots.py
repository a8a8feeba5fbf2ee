"""Draw coefficients across quantiles, or across groups."""

import io
from collections.abc import Sequence
from itertools import groupby
from math import ceil
from typing import Any

import numpy as np

from streamcore.display import group_title, loss_title, plain
from streamcore.errors import optional, unknown
from streamcore.linalg.rows import Floats
from streamcore.models.fit import Fit

INK, ACCENT, ERROR = "#55606e", "#1f5fbf", "#a35a00"
_MOST_PANELS, _ACROSS = 24, 4
# Up to so many groups have a colour each, or a name on an axis.
_MOST_COLOURS, _MOST_NAMES = 8, 30


def coefficient_figure(fits: Sequence[Fit], names: Sequence[str]) -> Any:
    """Return a figure with a panel for each target and coefficient. A term names all its own."""
    optional("matplotlib", "A plot", "matplotlib", "report")
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    targets = list(dict.fromkeys(fit.target for fit in fits))
    panels = [(target, name) for target in targets for name in _chosen(fits, names)]
    across = min(len(panels), _ACROSS if len(panels) > 6 else 3 - (len(panels) == 4))
    titles = list(dict.fromkeys(group_title(fit.group or {}) for fit in fits))
    groups = len(titles)
    is_by_group = groups > 1 and len({fit.quantile for fit in fits}) == 1
    height = max(2.3, 0.17 * groups + 0.7) if is_by_group and groups <= _MOST_NAMES else 2.3
    with rc_context({"font.size": 9, "text.parse_math": False, "axes.formatter.useoffset": False}):
        down = ceil(len(panels) / across)
        figure = Figure((3.1 * across + 0.4, height * down + 0.3), layout="constrained")
        for place, (target, name) in enumerate(panels, 1):
            axes = figure.add_subplot(down, across, place)
            own = [fit for fit in fits if fit.target == target and name in fit.coefficients]
            if is_by_group:
                _across_groups(axes, own, name)
            else:
                _across_quantiles(axes, own, name, titles)
            axes.set_title(
                plain(f"{target}: {name}" if targets[1:] else name)[:45], fontsize=9, loc="left"
            )
            axes.spines[["top", "right"]].set_visible(False)
        handles = {
            h.get_label(): h for axes in figure.axes for h in axes.get_legend_handles_labels()[0]
        }
        if handles:
            figure.legend(
                list(handles.values()),
                list(map(str, handles)),
                loc="outside lower center",
                ncols=min(len(handles), across + 1),
                frameon=False,
            )
    # A notebook shows a figure that pyplot has not seen only if it offers a picture.
    figure._repr_png_ = lambda: _png(figure)  # type: ignore[attr-defined]
    return figure


def draw_coefficient(
    axes: Any, fits: Sequence[Fit], name: str, colour: Any = ACCENT, label: str | None = None
) -> None:
    """Draw one coefficient of one group across its quantiles, with whatever errors it has."""
    fits = sorted(fits, key=lambda fit: fit.quantile or 0.5)
    taus, values = [fit.quantile or 0.5 for fit in fits], _values(fits, name)
    level = f"{100 * (fits[0].confidence or 0):g}%"
    if fits[0].bands:
        title = None if label else f"{level} band for all quantiles"
        axes.fill_between(
            taus, *_ends(fits, "bands", name), color=colour, alpha=0.12, linewidth=0, label=title
        )
    if fits[0].intervals:
        ends, title = _ends(fits, "intervals", name), None if label else f"{level} interval"
        axes.fill_between(taus, *ends, color=colour, alpha=0.22, linewidth=0, label=title)
        axes.vlines(taus, *ends, color=colour, alpha=0.5 * (len(fits) < 8), linewidth=1)
    if fits[0].approximation_errors:
        errors = 2 * np.array([(fit.approximation_errors or {})[name] for fit in fits], float)
        axes.vlines(
            taus,
            values - errors,
            values + errors,
            color=ERROR,
            linewidth=1,
            label="two approx. errors",
        )
    axes.plot(taus, values, "o-", color=colour, markersize=3, linewidth=1.3, label=label)


def draw_groups(axes: Any, fits: Sequence[Fit], name: str) -> None:
    """Draw one coefficient across quantiles, with a thin line for each group and their median."""
    taus = sorted({fit.quantile or 0.5 for fit in fits})
    lines = _values(sorted(fits, key=lambda fit: fit.quantile or 0.5), name).reshape(len(taus), -1)
    shown = lines[:, :: lines.shape[1] // 300 + 1]
    axes.plot(
        taus, shown, color=ACCENT, alpha=max(0.08, min(0.5, 6 / shown.shape[1])), linewidth=0.8
    )
    axes.plot(
        taus, np.median(lines, axis=1), "o-", color=INK, markersize=3, label="median of the groups"
    )
    # A few tiny groups would flatten all the others.
    low, high = np.quantile(lines, [0.02, 0.98])
    if low < high:
        axes.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))


def _across_quantiles(axes: Any, fits: Sequence[Fit], name: str, titles: list[str]) -> None:
    """A group has the same colour in every panel: that of its place among all the `titles`."""
    if len(titles) > _MOST_COLOURS:
        draw_groups(axes, fits, name)
    else:
        for title, own in groupby(fits, lambda fit: group_title(fit.group or {})):
            colour = f"C{titles.index(title)}" if title else ACCENT
            draw_coefficient(axes, list(own), name, colour, plain(title) or None)
    if np.prod(axes.get_ylim()) < 0:
        axes.axhline(0, color=INK, linewidth=0.6, linestyle=":")
    axes.set(xlim=(0, 1), xlabel="quantile" if fits[0].quantile else loss_title(None, fits[0].p))


def _across_groups(axes: Any, fits: Sequence[Fit], name: str) -> None:
    fits = (
        fits if len(fits) <= _MOST_NAMES else sorted(fits, key=lambda fit: fit.coefficients[name])
    )
    places = np.arange(len(fits))
    axes.plot(
        _values(fits, name),
        places,
        "o",
        color=ACCENT,
        markersize=3 if len(fits) <= _MOST_NAMES else 1.5,
    )
    if any(fit.intervals for fit in fits):
        label = f"{100 * max(fit.confidence or 0 for fit in fits):g}% interval"
        axes.hlines(
            places,
            *_ends(fits, "intervals", name),
            color=ACCENT,
            alpha=0.4,
            linewidth=1,
            label=label,
        )
    if len(fits) <= _MOST_NAMES:
        axes.set_yticks(places, [plain(", ".join((fit.group or {}).values()))[:24] for fit in fits])
        axes.invert_yaxis()
    else:
        axes.set(yticks=[], ylabel=f"{len(fits):,} groups, sorted")
    axes.set(xlabel=loss_title(fits[0].quantile, fits[0].p))


def _chosen(fits: Sequence[Fit], names: Sequence[str]) -> list[str]:
    known = dict.fromkeys(name for fit in fits for name in fit.coefficients)
    found = []
    for name in names:
        of_term = dict.fromkeys(str(x) for fit in fits for x in fit._terms.by_term.get(name, ()))
        if name not in known and not of_term:
            raise unknown("coefficient", name, known)
        found += list(of_term) or [name]
    return found or list(known)[:_MOST_PANELS]


def _values(fits: Sequence[Fit], name: str) -> Floats:
    return np.array([fit.coefficients[name] for fit in fits])


def _ends(fits: Sequence[Fit], key: str, name: str) -> Floats:
    return np.array([(getattr(fit, key) or {}).get(name) or [np.nan] * 2 for fit in fits]).T


def _png(figure: Any) -> bytes:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    return picture.getvalue()
