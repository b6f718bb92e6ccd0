"""The shapes of the DDFEM paper's experiments."""

from __future__ import annotations

from ...geometry import SDF, Ball


def three_balls() -> SDF:
    """Two overlapping discs, trimmed by a third. The area is 0.40655604."""
    pair = Ball(0.3, (0.15, 0.15), name="Upper") | Ball(0.3, (-0.15, -0.15), name="Lower")
    return pair.intersection(Ball(0.4, (0, 0), name="Cutoff"), name="boundary")


def five_balls() -> SDF:
    """A disc with two bites and two lobes, trimmed by a larger disc. The area is 2.8143757."""
    bitten = (
        Ball(1, (0, 0), name="Center")
        - Ball(0.5, (0, 0.8), name="TopCut")
        - Ball(0.5, (0, -0.8), name="BotCut")
    )
    lobed = bitten | Ball(0.5, (1, 0), name="RightAdd") | Ball(0.5, (-1, 0), name="LeftAdd")
    return lobed.intersection(Ball(1.4, (0, 0), name="Cutoff"), name="boundary")
