import numpy as np
import pytest

from ris_siso.solver import eliminating, least_squares, scaled, standard

ANCHORS_M = np.array([(0, 0), (10, 0), (0, 10), (10, 10)])


def linear(matrices, observed):
    return lambda values: (sum(m @ values[name] for name, m in matrices.items()) - observed, matrices)


def range_to(anchor_m, measured_m, std_m):
    def misfits(values):
        offset_m = values["point"] - anchor_m
        length_m = np.linalg.norm(offset_m)
        slopes = {"point": offset_m[None] / length_m / std_m, "bias": np.ones((1, 1)) / std_m}
        return (length_m + values["bias"] - measured_m) / std_m, slopes

    return misfits


def test_a_linear_problem_has_the_textbook_solution_and_covariance(rng):
    a, b, observed = rng.standard_normal((9, 2)), 1e9 * rng.standard_normal((9, 3)), rng.standard_normal(9)
    best = least_squares({"a": np.zeros(2), "b": np.zeros(3)}, [linear({"a": a, "b": b}, observed), standard("a")])
    design = np.vstack([np.hstack([a, b / 1e9]), np.eye(2, 5)])
    covariance = np.linalg.inv(design.T @ design)
    expected = covariance @ design[:9].T @ observed
    np.testing.assert_allclose([*best.values["a"], *1e9 * best.values["b"]], expected)
    np.testing.assert_allclose(best.covariance({"a": np.eye(2)}), covariance[:2, :2])
    np.testing.assert_allclose(
        best.misfits, [np.sum((design[:9] @ expected - observed) ** 2), expected[:2] @ expected[:2]]
    )


def test_ranges_with_a_common_bias_give_the_point():
    ranges = [range_to(anchor_m, np.linalg.norm(anchor_m - (3, 7)) + 2.5, 1e-3) for anchor_m in ANCHORS_M]
    best = least_squares({"point": np.array([5.0, 5.0]), "bias": np.zeros(1)}, ranges)
    np.testing.assert_allclose([*best.values["point"], *best.values["bias"]], [3, 7, 2.5], atol=1e-6)


def test_what_nothing_determines_stays_and_has_no_finite_variance():
    only_the_sum = linear({"x": np.array([[1.0, 1.0, 0.0]])}, np.array([4.0]))
    best = least_squares({"x": np.array([1.0, 1.0, 7.0])}, [only_the_sum])
    np.testing.assert_allclose(best.values["x"], [2, 2, 7])
    variances = np.diag(best.covariance({"x": np.array([[1.0, 1, 0], [1, 0, 0], [0, 0, 1]])}))
    assert variances.tolist() == [pytest.approx(1), np.inf, np.inf]


def test_a_scaled_residual_counts_by_the_square_of_its_weight():
    says = [linear({"x": np.eye(1)}, np.array([value])) for value in (0.0, 10.0)]
    best = least_squares({"x": np.zeros(1)}, [says[0], scaled(says[1], 2)])
    assert best.values["x"] == pytest.approx(8) and best.covariance({"x": np.eye(1)}) == pytest.approx(0.2)


@pytest.mark.parametrize("n_private", [0, 2])
def test_private_unknowns_drop_out_without_changing_the_result(n_private, rng):
    frames = [
        (rng.standard_normal((6, 3)), rng.standard_normal((6, n_private)), rng.standard_normal(6)) for _ in "abcd"
    ]
    shared, private = {"shared": np.zeros(3)}, {f"own {i}": np.zeros(n_private) for i in range(4)}
    each = [linear({"shared": a, name: b}, observed) for name, (a, b, observed) in zip(private, frames, strict=True)]
    whole = least_squares(shared | private, each)
    reduced = least_squares(
        shared, [eliminating({name: private[name]}, [own]) for name, own in zip(private, each, strict=True)]
    )
    np.testing.assert_allclose(reduced.values["shared"], whole.values["shared"])
    np.testing.assert_allclose(reduced.misfits, whole.misfits)
    np.testing.assert_allclose(*(best.covariance({"shared": np.eye(3)}) for best in (reduced, whole)))


def test_steps_that_swing_ever_wider_are_shortened():
    """Around the optimum at zero, each whole step of Gauss-Newton would double the error."""

    def bent(values):
        (x,) = values["x"]
        return 30 * np.array([x + 1, x - 1 - 2 * x**2]), {"x": 30 * np.array([[1], [1 - 4 * x]])}

    assert least_squares({"x": np.array([0.05])}, [bent]).values["x"] == pytest.approx(0, abs=0.005)
