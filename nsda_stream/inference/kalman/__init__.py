"""The linear-Gaussian model of one class: filtering, smoothing, EM and time labels.

In shapes, n is the size of the state and d the number of features. In formulas, z and P are the
state's mean and covariance, x is a row, and ' transposes. Names such as eq:EM_R are the paper's
labels for its equations; docs/method.md says where each stands.
"""
