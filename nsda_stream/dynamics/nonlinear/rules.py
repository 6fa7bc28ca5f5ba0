"""From each class's particles at one step to the probabilities of a row."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsda_stream.arrays import Floats
from nsda_stream.inference.smc.cloud import Cloud, moments, weigh
from nsda_stream.inference.smc.model import Model
from nsda_stream.inference.smc.samples import group_of

Estimate = tuple[Cloud, Floats] | None
"""A class's particles with their weights (N,); None for a class that has had no rows."""


class Centroids(NamedTuple):
    mean: Floats  # (classes, d)
    cov: Floats  # (classes, d, d)


def centroids(estimates: Sequence[Estimate], models: Sequence[Model]) -> Centroids:
    """A coordinate that a class has never had is taken to be anywhere among the other classes."""
    classes, width = len(models), models[0].width
    mean, cov = np.zeros((classes, width)), np.zeros((classes, width, width))
    unseen = np.zeros((classes, width), np.bool_)
    for index, estimate in enumerate(estimates):
        if estimate is None:
            unseen[index] = True
            continue
        mean[index], cov[index] = moments(estimate[0].points, estimate[1])
        if estimate[0].unseen is not None:
            unseen[index] = estimate[0].unseen
    for column in np.flatnonzero(unseen.any(axis=0)):
        blind, others = unseen[:, column], ~unseen[:, column]
        middle, variance = 0.0, max(model.R[column, column] for model in models)
        if others.any():
            middle = mean[others, column].mean()
            variance = mean[others, column].var() + cov[others, column, column].mean()
        mean[blind, column] = middle
        cov[blind, column, :] = cov[blind, :, column] = 0.0
        cov[blind, column, column] = variance
    return Centroids(mean, cov)


def mixture_posterior(
    row: Floats, estimates: Sequence[Estimate], models: Sequence[Model], priors: Floats, k: int
) -> Floats:
    """Bayes' rule with the observation density averaged over each class's particles."""
    for estimate in estimates:
        if estimate is not None and estimate[0].unseen is not None:
            row = np.where(estimate[0].unseen, np.nan, row)
    group, scores = group_of(row, 1.0), np.full(len(models), -math.inf)
    if group.observed.any():
        with np.errstate(divide="ignore", over="ignore"):
            for index, (estimate, model) in enumerate(zip(estimates, models, strict=True)):
                if estimate is not None:
                    densities = model.row_log_density(group, estimate[0].points, k)
                    if weighing := weigh(densities + np.log(estimate[1])):
                        scores[index] = weighing.log_total + np.log(priors[index])
    weighing = weigh(scores)
    return priors.copy() if weighing is None else weighing.weights / weighing.weights.sum()
