"""Counter-based random numbers for inner loops.

A Metropolis sweep needs one number per spin, and JAX's Threefry costs several times the rest of the sweep.
Here number `i` of a stream is a keyed 32-bit hash of `i` (Wellons' lowbias32 constants), which fuses into its consumer.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

_GOLDEN = np.uint32(0x9E3779B1)
_LOG1P = (np.polynomial.Chebyshev.interpolate(np.log1p, 6, (0, 1)) - 3e-6).convert(kind=np.polynomial.Polynomial).coef
_LOG1P = _LOG1P.astype(np.float32)


def _hash(counter: Array, first: Array, second: Array) -> Array:
    x = lax.add(lax.mul(counter, _GOLDEN), first)
    x = lax.mul(lax.bitwise_xor(x, lax.shift_right_logical(x, np.uint32(16))), np.uint32(0x7FEB352D))
    x = lax.add(x, second)
    x = lax.mul(lax.bitwise_xor(x, lax.shift_right_logical(x, np.uint32(15))), np.uint32(0x846CA68B))
    return lax.bitwise_xor(x, lax.shift_right_logical(x, np.uint32(16)))


def words(key: Array) -> Array:
    """The two uint32 words of a key, which is a JAX key of either style or already such a pair."""
    if not hasattr(key, "dtype") or not (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == np.uint32):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}")
    data = key if key.dtype == np.uint32 else jax.random.key_data(key)
    if data.ndim != 1:
        raise ValueError(f"expected one key, but the shape is {key.shape}; map over several with jax.vmap")
    return data if len(data) == 2 else data[:2]


def bits(key: Array, counter: Array) -> Array:
    """The 32-bit numbers of the stream at these positions."""
    first, second = words(key)
    return _hash(counter, first, second)


def _to_uniform(drawn: Array) -> Array:
    whole = lax.shift_right_logical(drawn, np.uint32(9)).astype(np.int32).astype(np.float32)
    return lax.mul(lax.add(whole, np.float32(0.5)), np.float32(2.0**-23))


def fold(key: Array, index: Array | int) -> Array:
    """The key of substream `index`, as two words."""
    return bits(key, lax.add(lax.iota(np.uint32, 2), lax.mul(lax.convert_element_type(index, np.uint32), np.uint32(2))))


def uniform(key: Array, shape: tuple[int, ...], offset: Array | int = 0) -> Array:
    """Float32 numbers in (0, 1): those of the stream from position `offset`, in row-major order."""
    counter = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return _to_uniform(bits(key, lax.add(counter, lax.convert_element_type(offset, np.uint32))))


def stream_offsets(count: int) -> Array:
    """Positions in a stream that stay far apart however many there are, since they turn by the golden ratio."""
    return lax.mul(lax.iota(np.uint32, count), _GOLDEN)


def uniform_table(key: Array, rows: int, columns: int, dtype: DTypeLike) -> Array:
    """Numbers in (0, 1) that stay as they are when rows or columns are added, as padding adds them."""
    return _to_uniform(bits(key, lax.iota(np.uint32, rows)[:, None] + stream_offsets(columns))).astype(dtype)


def normal_table(key: Array, rows: int, columns: int, dtype: DTypeLike) -> Array:
    """Standard normal numbers, laid out as in `uniform_table`."""
    return _to_normal(uniform_table(key, rows, columns, dtype))


def log_uniform(key: Array, shape: tuple[int, ...], offset: Array | int = 0) -> Array:
    """The logarithm of `uniform`, to 1e-5 and always negative.

    XLA's own logarithm, with its care for zero, infinity and the last bit, would be half the cost of a sweep.
    """
    pattern = lax.bitcast_convert_type(uniform(key, shape, offset), np.int32)
    exponent = lax.shift_right_arithmetic(pattern, np.int32(23)).astype(np.float32)
    mantissa = lax.bitwise_and(pattern, np.int32(2**23 - 1)).astype(np.float32)
    mantissa = lax.mul(mantissa, np.float32(2.0**-23))
    value = lax.full(shape, _LOG1P[-1], np.float32)
    for coefficient in _LOG1P[-2::-1]:
        value = lax.add(lax.mul(value, mantissa), coefficient)
    return lax.add(value, lax.mul(lax.sub(exponent, np.float32(127)), np.float32(math.log(2))))


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers. More rows extend the array and leave the earlier rows as they were."""
    return _to_normal(uniform(fold(key, 0), shape))


def _to_normal(uniforms: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniforms - 1)
