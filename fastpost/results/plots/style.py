"""What all plots share: their axes, each method's colour and marker, and safe labels."""

import zlib
from typing import Any

FREE_ENERGY = "free energy, in the units of V"
# Paul Tol's "muted" scheme, which readers with any common colour blindness can tell apart.
_STYLES = {
    "euler": ("#999933", "x"),
    "leimkuhler-matthews": ("#117733", "+"),
    "post-drift": ("#DDCC77", "1"),
    "trapezoid": ("#44AA99", "D"),
    "implicit-euler": ("#555555", "s"),
    "post-noise": ("#88CCEE", "v"),
    "post-jacobian": ("#AA4499", "^"),
    "post-implicit": ("#332288", "o"),
    "post-thermal": ("#CC3311", "*"),
    "psk-rock": ("#EE7733", "P"),
    "baoab": ("#882255", "2"),
    "post-midpoint": ("#CC6677", "d"),
    "pvd-2": ("#0077BB", "4"),
    "mala": ("#000000", "3"),
}


def method_style(method: Any) -> dict[str, str]:
    name = "psk-rock" if str(method).startswith("PSKRock") else str(method)
    code = zlib.crc32(name.encode())
    colour, marker = _STYLES.get(name, (f"C{code % 10}", "<>phHXd"[code // 10 % 7]))
    return {"color": colour, "marker": marker}


def axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It is slow to load.

    return pyplot.subplots(layout="constrained")[1]


def plain(text: Any) -> str:
    """Users' text, which matplotlib must not read as mathematics or hide from a legend."""
    text = " ".join(str(text).split())
    text = (text[:77] + "..." if len(text) > 80 else text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def coordinate(i: int) -> str:
    return f"$x_{{{i + 1}}}$"
