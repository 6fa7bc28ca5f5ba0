"""The linear-Gaussian model of one class: filtering, smoothing, EM and time labels.

In shapes, n is the size of the state and d the number of features.
"""
