"""The C kernels, and the cache of compiled code."""
