"""The paper's equations and algorithms as printed, with dense matrices in double precision.

It shares no code with the package. The one change to the equations is that the carrier is the band's centre.
"""

import numpy as np
from scipy.optimize import minimize, minimize_scalar


def wavenumber(wavelength, azimuth, elevation):
    along = [np.sin(elevation) * np.cos(azimuth), np.sin(elevation) * np.sin(azimuth), np.cos(elevation)]
    return 2 * np.pi / wavelength * np.array(along)


def angles_to(s, point):
    local = np.array(s.ris_rotation) @ np.subtract(point, s.ris_position_m)
    return np.arctan2(local[1], local[0]), np.arccos(local[2] / np.linalg.norm(local))


def element_matrix(s):
    (m1, m2), (d1, d2) = s.ris_shape, np.full(2, s.element_spacing_m)
    return np.array([[d1 * (r - (m1 - 1) / 2), 0, d2 * (c - (m2 - 1) / 2)] for c in range(m2) for r in range(m1)]).T


def unknowns(s, user, phases=(0, 0)):
    """The ten channel parameters."""
    p, pb, pr = (np.array(x) for x in (user.position_m, s.bs_position_m, s.ris_position_m))
    norm, c, wavelength = np.linalg.norm, s.light_speed_m_s, s.light_speed_m_s / s.carrier_hz
    cosines = [wavenumber(2 * np.pi, *angles_to(s, x))[1] for x in (pb, p)]
    noise_mw = s.n_subcarriers * s.subcarrier_spacing_hz * 10 ** ((s.noise_psd_dbm_hz + s.noise_figure_db) / 10)
    root_es = np.sqrt(10 ** (s.tx_power_dbm / 10) / noise_mw)
    gb = wavelength * root_es / (4 * np.pi * norm(pb - p)) * np.exp(1j * phases[0])
    gr = wavelength**2 * np.prod(cosines) ** 0.285 * root_es / (16 * np.pi * norm(pb - pr) * norm(pr - p))
    gr = gr * np.exp(1j * phases[1])
    delays = np.array([norm(pb - p), norm(pb - pr) + norm(pr - p)]) / c + user.clock_bias_s
    speeds = [np.dot(user.velocity_m_s, a - p) / norm(a - p) for a in (pb, pr)]
    return np.array([*delays, *angles_to(s, p), *speeds, gb.real, gb.imag, gr.real, gr.imag])


def frame(s, profiles, zeta, channel, pilots=1):
    tau_b, tau_r, azimuth, elevation, v_b, v_r, *gains = zeta
    n, symbols = np.arange(s.n_subcarriers), np.arange(s.n_symbols)
    df, wavelength = s.subcarrier_spacing_hz, s.light_speed_m_s / s.carrier_hz
    wavelengths = s.light_speed_m_s / (s.carrier_hz + (channel == "wideband") * (n - n.mean()) * df)
    dft = np.exp(-2j * np.pi * np.outer(n, n) / len(n)) / np.sqrt(len(n))
    q, theta = element_matrix(s), angles_to(s, s.bs_position_m)
    a = np.array(
        [
            [
                np.exp(1j * wavenumber(w, *theta) @ q)
                @ np.diag(gamma.flatten("F"))
                @ np.exp(1j * wavenumber(w, azimuth, elevation) @ q)
                for gamma in profiles
            ]
            for w in wavelengths
        ]
    )

    def path(tau, v, response):
        v = 0 if channel == "static" else v
        d = np.exp(-2j * np.pi * n * df * tau)[:, None]
        c = np.exp(2j * np.pi * symbols * (s.cyclic_prefix_s + 1 / df) * v / wavelengths[:, None])
        e = np.diag(np.exp(2j * np.pi * n / (df * len(n)) * v / wavelength))
        return dft @ e @ dft.conj().T @ (pilots * d * response * c)

    return complex(*gains[:2]) * path(tau_b, v_b, 1) + complex(*gains[2:]) * path(tau_r, v_r, a)


def locate(y, s, profiles):
    """Algorithms 1-8 with full searches, whole-frame compensation and general-purpose optimizers."""
    y = y.astype(complex)
    n, k = np.arange(s.n_subcarriers), np.arange(s.n_symbols // 2)
    df, wavelength = s.subcarrier_spacing_hz, s.light_speed_m_s / s.carrier_hz
    h = 2 * np.pi * (s.cyclic_prefix_s + 1 / df) / wavelength
    n_v, n_tau = s.n_symbols, 4 * s.n_subcarriers // 3 + 1
    speeds = np.fft.fftfreq(n_v) * np.pi / h

    def ici(x, v):
        rotation = np.exp(2j * np.pi * n / (df * len(n)) * v / wavelength)
        return np.fft.fft(rotation[:, None] * np.fft.ifft(x, axis=0), axis=0)

    def slow(v):
        return np.exp(1j * h * v * np.arange(s.n_symbols))

    def d(tau):
        return np.exp(-2j * np.pi * n * df * tau)

    def match(x, sign):
        return x[:, ::2] + sign * x[:, 1::2]

    def peak(f, centre, width):
        found = minimize_scalar(lambda t: -f(centre + t * width), bounds=(-1, 1), options={"xatol": 1e-9})
        return centre + found.x * width

    def coarse_delay(z):
        return np.linalg.norm(np.fft.ifft(z, n_tau, axis=0), axis=1).argmax() / (df * n_tau)

    def fine_delay(z, tau):
        return peak(lambda t: np.linalg.norm(d(t).conj() @ z), tau, 1 / (df * n_tau))

    z = match(y, 1)
    v_b = speeds[np.linalg.norm(np.fft.fft(z, n_v), axis=0).argmax()]
    v_b = peak(lambda v: np.linalg.norm(z @ np.exp(-2j * h * v * k)), v_b, speeds[1])
    z = (ici(y, -v_b) * slow(-v_b)).sum(axis=1, keepdims=True)
    tau_b = fine_delay(z, coarse_delay(z))
    y = y - (d(tau_b).conj() @ z) / y.size * ici(np.outer(d(tau_b), slow(v_b)), v_b)

    q = element_matrix(s)
    beams = np.array([b.flatten("F") for b in profiles[::2]])
    beams = beams * np.exp(1j * wavenumber(wavelength, *angles_to(s, s.bs_position_m)) @ q)

    def responses(cosines):
        return np.exp(2j * np.pi / wavelength * cosines @ q[::2]) @ beams.T

    tau_r = coarse_delay(match(y, -1))
    grid = np.array(
        [(a, b) for a in np.arange(-1, 1, 0.5 / s.ris_shape[0]) for b in np.arange(-1, 1, 0.5 / s.ris_shape[1])]
    )
    grid = grid[np.linalg.norm(grid, axis=1) < 1]
    w = responses(grid)
    scores = np.abs(np.fft.fft(w.conj() * (d(tau_r).conj() @ match(y, -1)), n_v)) / np.linalg.norm(w, axis=1)[:, None]
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    cosines, v_r = grid[row], speeds[column]
    for _ in range(3):
        z = match(ici(y, -v_r) * slow(-v_r), -1)
        tau_r = fine_delay(z, tau_r)

        def misfit(x, z_phi=d(tau_r).conj() @ z):  # noqa: B008
            g = np.exp(2j * h * 100 * x[0] * k) * responses(x[1:])
            return 1 - abs(np.vdot(g, z_phi)) ** 2 / (np.linalg.norm(g) * np.linalg.norm(z_phi)) ** 2

        found = minimize(misfit, [0, *cosines], method="BFGS", jac="3-point", options={"gtol": 1e-9}).x
        v_r, cosines = v_r + 100 * found[0], found[1:]

    toward = np.array(s.ris_rotation).T @ [cosines[0], np.sqrt(1 - cosines @ cosines), cosines[1]]
    baseline = np.subtract(s.bs_position_m, s.ris_position_m)
    excess = s.light_speed_m_s * ((tau_r - tau_b) % (1 / df))
    distance = peak(
        lambda r: -abs(r + np.linalg.norm(baseline) - np.linalg.norm(baseline - r * toward) - excess), 50, 50
    )
    return s.ris_position_m + distance * toward


def spherical_frame(s, profiles, user, phases=(0, 0), direct=True, reflected=True):
    """Every element's own path length at every symbol's own time and every subcarrier's own frequency."""
    tau_b, tau_r, _, _, v_b, v_r, *gains = unknowns(s, user, phases)
    c, df, n = s.light_speed_m_s, s.subcarrier_spacing_hz, np.arange(s.n_subcarriers)
    times = np.arange(s.n_symbols) * (s.cyclic_prefix_s + 1 / df) if s.symbol_times_s is None else s.symbol_times_s
    wavenumbers = 2 * np.pi * (s.carrier_hz + (n - n.mean()) * df) / c
    p, pb, pr = (np.array(x) for x in (user.position_m, s.bs_position_m, s.ris_position_m))
    elements, norm = element_matrix(s).T @ np.array(s.ris_rotation) + pr, np.linalg.norm
    by_air, by_ris = np.zeros((2, len(n), len(times)), complex)
    for symbol, (time, gamma) in enumerate(zip(times, profiles, strict=True)):
        here = p + np.multiply(user.velocity_m_s, time)
        by_air[:, symbol] = np.exp(-1j * wavenumbers * (norm(here - pb) - norm(p - pb)))
        lengths = norm(elements - pb, axis=1) + norm(elements - here, axis=1) - norm(pr - pb) - norm(p - pr)
        by_ris[:, symbol] = np.exp(-1j * np.outer(wavenumbers, lengths)) @ gamma.flatten("F")

    def path(tau, v, response):
        e = np.exp(2j * np.pi * n / (df * len(n)) * v * s.carrier_hz / c)[:, None]
        return np.fft.fft(e * np.fft.ifft(np.exp(-2j * np.pi * n * df * tau)[:, None] * response, axis=0), axis=0)

    return direct * complex(*gains[:2]) * path(tau_b, v_b, by_air) + reflected * complex(*gains[2:]) * path(
        tau_r, v_r, by_ris
    )
