"""The correction for a smoothness λ that was estimated (Wood, Pya and Säfken, 2016).

With ρ = log λ and J = dθ/dρ, the covariance V of θ becomes V + J Var(ρ) J′. Each smooth's ρ is taken on its own.
"""

from typing import NamedTuple

import numpy as np

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.layout import SmoothBlock
from bayes_pjsb.estimation.estimate import Estimate
from bayes_pjsb.estimation.search.smoothness import STRAIGHT


class Correction(NamedTuple):
    """How far θ moves with one standard error of a smooth's ρ, and the degrees of freedom that estimating ρ takes."""

    step: Array
    edf: float


def smoothing_correction(estimate: Estimate, block: SmoothBlock) -> Correction:
    """The correction for one smooth. There is none if its λ was given, or if it came out straight."""
    own = block.where
    edf = estimate.basis_edf[own].sum()
    if estimate.failure or block.term.smoothness is not None or edf < STRAIGHT:
        return Correction(np.zeros(len(estimate.theta)), 0.0)
    penalty = estimate.penalties
    covariance = estimate.root @ estimate.root[own].T
    # F = 1 − λV is the share of each coefficient that the penalty leaves. The information on ρ is tr(F²) / 2.
    F = np.eye(own.stop - own.start) - penalty[own] * covariance[own]
    variance = 2 / np.sum(F**2)
    # The score equals λb at the estimate, so J = −V λb.
    score = penalty[own] * estimate.theta[own]
    J = -covariance @ score
    # The degrees of freedom grow by Var(ρ) J′IJ, where the data's information I is V⁻¹ less the penalty.
    added = variance * (-J[own] @ score - penalty @ J**2)
    # That tends to 2 as the bends vanish. Limiting it to their own edf keeps AIC from jumping at a straight line.
    return Correction(np.sqrt(variance) * J, float(np.clip(added, 0, edf)))
