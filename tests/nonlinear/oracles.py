"""Exact answers that share no code with the package: a dense Gaussian, and a fine grid."""

import numpy as np
from scipy import stats


def dense_gaussian(A, Q, R, mean0, cov0, rows, steps):
    """Means (steps, d), covariances and the log likelihood, given `rows` of (k, x, weight)."""
    d = len(A)
    lift = np.zeros((steps * d, steps * d))
    for k in range(steps):
        for j in range(k + 1):
            lift[k * d : (k + 1) * d, j * d : (j + 1) * d] = np.linalg.matrix_power(A, k - j)
    shocks = np.kron(np.eye(steps), Q)
    shocks[:d, :d] = cov0
    mean, cov = lift[:, :d] @ mean0, lift @ shocks @ lift.T
    log_likelihood = 0.0
    for k, x, weight in rows:
        seen = ~np.isnan(x)
        at = k * d + np.flatnonzero(seen)
        if seen.any():
            total = cov[np.ix_(at, at)] + R[np.ix_(seen, seen)] / weight
            log_likelihood += stats.multivariate_normal(mean[at], total).logpdf(x[seen])
            gain = np.linalg.solve(total, cov[at]).T
            mean, cov = mean + gain @ (x[seen] - mean[at]), cov - gain @ cov[at]
    blocks = [cov[k * d : (k + 1) * d, k * d : (k + 1) * d] for k in range(steps)]
    return mean.reshape(steps, d), np.array(blocks), log_likelihood


def grid(transition, noise_pdf, row_pdf, prior_pdf, rows_by_step, reach=8.0, size=801):
    """Filtered means, smoothed means and variances, and the log likelihood, in one dimension."""
    z, width = np.linspace(-reach, reach, size, retstep=True)

    def kernel(k):
        return noise_pdf(z[:, None] - transition(z[:, None], k).T) * width

    predicted, filtered, log_likelihood = [], [], 0.0
    for k, rows in enumerate(rows_by_step):
        predicted.append(kernel(k) @ filtered[-1] if k else prior_pdf(z) * width)
        joint = predicted[-1] * np.prod([row_pdf(x, z) for x in rows], axis=0)
        log_likelihood += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    smoothed = [filtered[-1]]
    for k in range(len(filtered) - 1, 0, -1):
        ratio = smoothed[0] / np.maximum(predicted[k], 1e-300)
        smoothed.insert(0, filtered[k - 1] * (kernel(k).T @ ratio))
    means = np.array(smoothed) @ z
    return np.array(filtered) @ z, means, np.array(smoothed) @ z**2 - means**2, log_likelihood
