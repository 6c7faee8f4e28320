"""Compiled code: the sampler and the batched GLM and GEE fits. Arrays in, arrays out."""
