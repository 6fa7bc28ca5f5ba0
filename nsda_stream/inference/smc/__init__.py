"""Sequential Monte Carlo for one class: particle filters, smoothers and EM.

The notation is the paper's: z(k) is the centroid at step k, S(k) the rows of that step, f the
transition, and w(k, i) the weight of particle i of N. Names such as eq:state are the labels of the
paper's equations; docs/method.md says where each stands. Particles are columns, (d, N), so that
loops over them are contiguous. Users' functions see (N, d).
"""
