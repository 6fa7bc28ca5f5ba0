"""Forgets a feature whose first values held a wild one, which had set its origin or its scale."""

import numpy as np

from nsda_stream.dynamics.adaptive.layout import Layout
from nsda_stream.dynamics.adaptive.scaling import FENCE_IN_REACHES, PROBATION, WILD_START
from nsda_stream.dynamics.adaptive.state import FIRST_VALUE, Beliefs, Evidence
from nsda_stream.inference.lanes import LANES


def restart_wild_features(layout: Layout) -> None:
    evidence = layout.evidence
    for feature in np.flatnonzero(evidence.changes == WILD_START).tolist():
        evidence.changes[feature] = PROBATION
        _rescale(layout.beliefs, evidence, feature)
        _forget(layout.beliefs, evidence, feature, layout.plan.block)
    evidence.must_refresh = 1
    if layout.plan.learns_horizon:
        layout.frozen.buffer[:] = layout.beliefs.buffer
        evidence.frozen_rows, evidence.frozen_steps = 0, 0.0


def _rescale(beliefs: Beliefs, evidence: Evidence, feature: int) -> None:
    tame = np.sort(evidence.first_changes[feature])[1:-1]
    unit = tame[-1] - tame[0]
    scaled = (tame - tame[0]) / unit
    beliefs.half_origin[feature] = tame[0] + scaled.mean() * unit
    beliefs.half_unit[feature] = unit
    beliefs.centre[feature] = FIRST_VALUE
    beliefs.variance[feature] = scaled.var()
    beliefs.deviation[feature] = scaled.std()
    beliefs.fence[feature] = FENCE_IN_REACHES
    evidence.reach[feature] = 1.0
    evidence.sightings[feature] = len(tame)


def _forget(beliefs: Beliefs, evidence: Evidence, feature: int, block: int) -> None:
    beliefs.mean[:, :, feature] = FIRST_VALUE
    beliefs.remembered[:, feature] = beliefs.centroid[:, feature] = FIRST_VALUE
    beliefs.slope[:, :, feature] = evidence.journal_innovation[:, :, feature] = 0
    evidence.recent_error[:, feature] = 0
    beliefs.curve[feature : feature + 1] = beliefs.coefficient[feature : feature + 1] = 0
    for name in ("relevance", "centroid_spread"):
        getattr(beliefs, name)[feature] = Beliefs.fields[name].fill
    evidence.class_sightings[:, feature] = evidence.scatter_weight[:, feature] = 0
    column = feature % block
    evidence.scatter[:, feature] = 0
    evidence.scatter[:, feature - column : feature - column + block, column] = 0
    beliefs.whitener[
        :, (feature - column) // LANES : (feature - column + block) // LANES, column
    ] = 0
