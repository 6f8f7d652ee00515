import numpy as np
import pytest

from ris_siso.products import inner_products, product


def draw(rng, shape, dtype=complex):
    values = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    return values.astype(dtype) if np.dtype(dtype).kind == "c" else values.real.astype(dtype)


@pytest.mark.parametrize("sizes", [(3, 40, 9), (40, 9, 3), (9, 3, 40), (1, 40, 9), (9, 40, 1), (9, 1, 40), (5, 5, 5)])
@pytest.mark.parametrize("left_type", [float, np.complex64, complex])
@pytest.mark.parametrize("right_type", [float, np.complex64, complex])
def test_product_is_the_matrix_product(sizes, left_type, right_type, rng):
    left, right = draw(rng, sizes[:2], left_type), draw(rng, sizes[1:], right_type)
    single = (left if left.size > right.size else right).dtype == np.complex64
    for layout in (np.ascontiguousarray, np.asfortranarray):
        result = product(layout(left), layout(right))
        assert result.dtype == (np.complex64 if single else complex)
        np.testing.assert_allclose(result, left.astype(complex) @ right, atol=2e-5 if single else 1e-13)


@pytest.mark.parametrize("n_columns", [10, 2000])
def test_inner_products_conjugate_the_first_and_add_in_double_precision(n_columns, rng):
    first, second = draw(rng, (3, n_columns), np.complex64), draw(rng, (2, n_columns))
    rows = np.vstack([first, second])
    np.testing.assert_allclose(inner_products(first, second), rows.conj() @ rows.T, atol=1e-10)
