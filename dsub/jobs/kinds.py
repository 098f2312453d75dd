"""Every kind of stage, by its name in a job file."""

from __future__ import annotations

from dsub.jobs.choosing import LabelStage, SelectStage, SizeStage
from dsub.jobs.fitting import FitStage, SubsampleStage
from dsub.jobs.saved_fit import (
    EvaluateStage,
    LiftStage,
    MarginsStage,
    PredictStage,
    ResidualsStage,
    TariffStage,
)
from dsub.jobs.stages import Stage

KINDS: dict[str, type[Stage]] = {
    "fit": FitStage,
    "subsample": SubsampleStage,
    "size": SizeStage,
    "select": SelectStage,
    "label": LabelStage,
    "predict": PredictStage,
    "residuals": ResidualsStage,
    "evaluate": EvaluateStage,
    "margins": MarginsStage,
    "lift": LiftStage,
    "tariff": TariffStage,
}
