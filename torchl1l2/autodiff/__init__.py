"""Derivatives of answers that were found without a graph.

`implicit` differentiates a stationary point, for `solve`, `L1L2Layer` and the fits of `Recoverer`. Any other
answer of `Recoverer` is computed again under autograd: start at `attachment`.
"""
