"""What the models of whole rows share: the scales that their columns were divided by."""

from typing import Any

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.models.base import Model


class Scaled(Model):
    """A model with the name of its `scale` and its (d,) `scales`, or None for both."""

    scale: str | None
    scales: Floats | None

    def _scales_to_json(self) -> dict[str, Any]:
        return {
            "scale": self.scale,
            "scales": None if self.scales is None else self.scales.tolist(),
        }

    @staticmethod
    def _scales_from_json(body: dict[str, Any]) -> dict[str, Any]:
        if not body.get("scale"):
            return {}
        if not ((scales := np.array(body["scales"], dtype=float)) > 0).all():
            raise ValueError("a scale is not positive")
        return {"scale": body["scale"], "scales": scales}
