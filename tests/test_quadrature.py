import numpy as np
import pytest

from ris_siso.quadrature import centred, rule_for


@pytest.mark.parametrize(("n_points", "cells"), [(3000, 0), (3000, 0.7), (3000, 60), (64, 3), (5, 9)])
@pytest.mark.parametrize("gaps", [False, True])
def test_rule_is_orthonormal_and_holds_every_tone_in_reach(n_points, cells, gaps, rng):
    amplitudes = np.where(np.arange(n_points) % 3, rng.uniform(0.5, 2, n_points), 0) if gaps else None
    reach_rad = min(2 * np.pi * cells / n_points, np.pi)
    rule = rule_for(n_points, reach_rad, amplitudes=amplitudes)
    np.testing.assert_allclose(rule.basis @ rule.basis.T, np.eye(len(rule.nodes)), atol=1e-10)
    for step_rad in reach_rad * np.array([-1, 0.3, 1]):
        tone = np.exp(1j * step_rad * centred(n_points)) * (amplitudes if gaps else 1)
        rebuilt = (rule.scale * np.exp(1j * step_rad * rule.nodes)) @ rule.basis
        assert np.linalg.norm(rebuilt - tone) < 3e-6 * np.linalg.norm(tone)
