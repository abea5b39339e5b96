"""The law of a sum of a random number of claims, whose sizes follow any laws.

A model describes the `sum`, with its `sizes`. The `inversion` fits its characteristic function by
polynomials in the frequency, and integrates those exactly. Where sizes have atoms or kinks, the
terms with `few_claims` are taken out first, and `revivals` says where the function may come back.
"""
