"""The product that every formula uses in place of `@`.

Unless it is told otherwise, a recent GPU rounds both factors of a float32 product to TF32, which keeps 10 bits of their
23. Ill-conditioned problems need the rest: in TF32 `dem_path` loses most of the signals that it recovers in float32, a
sum of squares can come out negative, and the SDP never converges.
"""

import jax.numpy as jnp
from jax import Array, lax


def product(left: Array, right: Array) -> Array:
    """`left @ right`, in the full precision of its factors on any device."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
