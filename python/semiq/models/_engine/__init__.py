"""What the families share.

A model checks a `question`, and joins it with its own data in a problem. `methods` picks among the
family's methods for that. They see the environment through `sojourns`, and solve a linear
differential equation on its `phases`, a recursion on a `lattice`, or a Markov renewal equation by
`collocation`; or they take it by `stepping`. `ages` averages over the sojourn under way,
`first_sojourn` and `present` start from a system that is already running, and `simulation` plans
the runs of the simulators.
"""
