"""Sequential Monte Carlo for one class: particle filters, smoothers and EM.

Particles are columns, (d, N), so that loops over them are contiguous. Users' functions see (N, d).
"""
