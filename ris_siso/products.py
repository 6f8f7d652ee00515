"""Products of complex matrices, written as real ones, and the pieces in which to work through a large array.

For a few probes against a whole frame, OpenBLAS's complex kernels take up to three times as long as its real ones,
depending on the processor and on what they have multiplied before. A real factor or a symmetry also halves the work.
"""

import numpy as np

from .checks import Array


def pieces(n_rows: int, row_size: int, least: int = 1) -> list[slice]:
    """Runs of rows that stay in cache. Working through them also spares temporary arrays as large as the whole."""
    step = max(least, 32768 // row_size)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def _parts(matrix: Array, dtype: np.dtype) -> Array:
    """Real and imaginary parts side by side in each row."""
    matrix = np.ascontiguousarray(matrix, dtype)
    return matrix.view(matrix.real.dtype)


def product(left: Array, right: Array) -> Array:
    """`left @ right` for two matrices, of which `left` may be real, in the precision of the larger.

    That one is not copied if it is C-contiguous and complex.
    """
    dtype = np.result_type(left if left.size > right.size else right, np.complex64)
    if left.dtype.kind != "c":
        parts = _parts(right, dtype)
        return (left.astype(parts.dtype, copy=False) @ parts).view(dtype)
    if len(right) == 1:
        return left.astype(dtype, copy=False) * right.astype(dtype, copy=False)
    if len(left) == 1 or right.shape[1] == 1:
        return left.astype(dtype, copy=False) @ right.astype(dtype, copy=False)
    if right.size > left.size and len(right) > len(left):
        halves = (_parts(right, dtype).T @ _parts(left.T, dtype)).view(dtype)
        return np.add(halves[::2].T, 1j * halves[1::2].T, order="C")
    both = np.empty((len(right), 2, right.shape[1]), dtype)
    both[:, 0], both[:, 1] = right, 1j * right
    return (_parts(left, dtype) @ _parts(both.reshape(2 * len(right), -1), dtype)).view(dtype)


def inner_products(*stacks: Array, precision: type = np.float64) -> Array:
    """sum(conj(a) b) between all the rows of these complex matrices, accumulated in that precision."""
    if sum(rows.size for rows in stacks) < 4096:  # too few for the symmetry to pay
        joined = np.concatenate(stacks, dtype=complex)
        return joined.conj() @ joined.T
    halves = [rows.real for rows in stacks] + [rows.imag for rows in stacks]
    parts: Array = np.concatenate(halves, dtype=precision)
    sums, n = parts @ parts.T, len(parts) // 2
    result = np.empty((n, n), complex)
    result.real, result.imag = sums[:n, :n] + sums[n:, n:], sums[:n, n:] - sums[n:, :n]
    return result
