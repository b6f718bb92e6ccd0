"""The picture of which condition holds where."""

from typing import Any

import numpy as np

from ..conditions import Condition, Equation, Fallback, Walls, key_name, listed
from ..geometry import SDF, FieldDomain
from ..pictures.shape import draw_labelled, region_of, wall_of
from ..symbolic import Expr, evaluate, vector
from ..transformers import pretransformer
from ..transformers.profile import COMPACT
from ..writing import PathLike


def draw_conditions(model: Any, shape: SDF, path: PathLike | None) -> Any:
    """Colour each part of the boundary by the conditions that hold there."""
    region, m = region_of(shape, getattr(model, "box", None)), model.components
    extended = pretransformer(model, FieldDomain(region, region.resolution / 2), COMPACT)
    BT, walls = extended.BT, Walls(listed(Equation.of(extended)), m, region.dim)
    inherited = iter(BT.diffuse)
    on_walls = [
        next(inherited) if isinstance(key, Fallback) and key.level > 0 else (key, condition)
        for key, condition in walls.entries
    ]

    def weights(wall: int, x: Expr) -> Expr:
        rows = (
            walls.weights(wall, x)
            if wall
            else [w for _, w in BT.on(BT.domain.faces(x)[0], m).claims]
        )
        return vector([0.0, *(sum(row) for row in rows)])

    def label(points: np.ndarray) -> list[str]:
        labels, numbers = np.empty(len(points), dtype=object), wall_of(region, points)
        for wall in np.unique(numbers).tolist():
            here = points[numbers == wall]
            if wall and region.box is not None:
                here[:, (wall - 1) // 2] = region.box[(wall - 1) % 2][(wall - 1) // 2]
            holds = evaluate(lambda x, wall=wall: weights(wall, x), here)[:, 1:] > 0.5  # type: ignore[misc]
            titles = np.array(
                [_title(*entry) for entry in (on_walls if wall else BT.diffuse)], dtype=object
            )
            labels[numbers == wall] = ["; ".join(titles[row]) or "no flux" for row in holds]
        return list(labels)

    return draw_labelled(region, label, path)


def _title(key: Any, condition: Condition) -> str:
    if condition.is_default:
        return f"{condition}, by default"
    rows = f" {condition.components}" if condition._origin.components else ""
    return f"{condition}{rows} on {key_name(key)}{' (in part)' if condition.where else ''}"
