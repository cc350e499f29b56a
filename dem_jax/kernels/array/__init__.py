"""The array form of the kernels without constraints: a few operations on all replicas at once. See `forms.py`.

A sweep here takes `limits`, one for each spin of each replica, and flips a spin s whose field is h if s·h > limit.
"""
