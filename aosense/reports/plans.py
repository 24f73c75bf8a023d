"""A plan as a table and as a plot."""

from typing import Any

from aosense.estimation.planning import PHOTONS, Plan
from aosense.io.atomic import PathLike, atomic_write
from aosense.reports.pictures import picture_format
from aosense.units import format_length


def _length(metres: float) -> str:
    return format_length(float(f"{metres:.3g}")) if abs(metres) > 1e-15 else "0nm"


def _count(photons: float) -> str:
    return f"{photons:.1e}".replace(".0e", "e").replace("e+0", "e").replace("e+", "e")


def plan_text(plan: Plan) -> str:
    best, document = plan.best, plan.to_dict()
    lines = [
        f"Least RMS error in nm (Cramer-Rao bound) with {plan.planes} planes, by photons a plane",
        "",
        f"{'defocus':>10} {'stage':>10} {'frame':>7}"
        + "".join(f"{_count(count):>8}" for count in PHOTONS)
        + f"   photons for {plan.target_nm:g} nm",
    ]
    for choice in plan.choices:
        travel_m = plan.stage_travel_m(choice)
        stage = "-" if travel_m is None else f"+-{_length(travel_m)}"
        lines.append(
            f"{'+-' + _length(choice.defocus_m):>10} {stage:>10} {choice.frame_px:>4} px"
            + "".join(f"{nm:>8.3g}" for nm in choice.bound_nm)
            + f"   {_count(choice.photons_for(plan.target_nm))}{'  <- use this' if choice is best else ''}"
        )
    lines += ["", f"With a mirror:  --defocus={','.join(map(_length, document['defocus_m']))}"]
    if document["z_m"] is not None:
        lines.append(f"With a stage:   --z={','.join(map(_length, document['z_m']))}")
    lines.append(
        f"Light:          {_count(document['photons'])} photons a plane, of which up to "
        f"{document['peak_electrons']:,.0f} fall in one pixel; sum frames if that saturates"
    )
    return "\n".join(lines)


def write_plan_picture(path: PathLike, plan: Plan, overwrite: bool = False) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.6), layout="constrained")
    axes = figure.subplots()
    defocus_nm = [choice.defocus_m * 1e9 for choice in plan.choices]
    for column, count in enumerate(PHOTONS):
        bound_nm = [choice.bound_nm[column] for choice in plan.choices]
        colour = colormaps["viridis"](0.85 * column / (len(PHOTONS) - 1))
        axes.semilogy(defocus_nm, bound_nm, "o-", markersize=3, color=colour, label=_count(count))
    axes.axhline(plan.target_nm, color="0.4", linestyle=":", label="target")
    axes.axvline(plan.best.defocus_m * 1e9, color="0.4", linestyle="--", label="advised")
    axes.set(xlabel="defocus of the outer planes (nm RMS)", ylabel="least error (nm RMS)", xlim=(0, None))
    axes.grid(alpha=0.25)
    if plan.stage_travel_m(plan.best) is not None:
        nm_per_um = plan.optics.defocus_per_z * 1e3
        scales: Any = (lambda nm: nm / nm_per_um, lambda um: um * nm_per_um)
        top = axes.secondary_xaxis("top", functions=scales)
        top.set_xlabel("stage position of the outer planes (µm)")
    figure.legend(title="photons a plane", loc="outside right center", frameon=False)
    with atomic_write(path, overwrite) as file:
        figure.savefig(file, format=picture_format(path), dpi=150)
