"""What occupancy, resequencing and claims share: expected products of marks along a path.

Phase-type sojourns give a linear differential equation (`phases`, and `kernels._terms.integrate`).
Any others give a Markov renewal equation (`collocation`).
"""
