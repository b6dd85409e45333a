"""Cumulative hazards summed within clusters, with their gradients and Hessians.

The likelihood depends on a cluster's times at risk only through the sum of its rows' cumulative
hazards at frailty 1. As in Poisson regression, that sum is called the cluster's exposure.
``spans`` has the interface, and ``integrator`` chooses among the ways to compute it.
"""
