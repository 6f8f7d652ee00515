// The numbers behind the draggable figures: Table I, for a user at rest. A browser test compares them with the package.
// The surface faces +y. It and the base station are at z = 0, and the user is on a floor below them.
const radio = (() => {
  const LIGHT_M_S = 3e8, CARRIER_HZ = 30e9, SPACING_HZ = 120e3, N_SYMBOLS = 256;
  const NOISE_DBM_HZ = -174 + 8, SLANT_EXPONENT = 0.285, WAVELENGTH_M = LIGHT_M_S / CARRIER_HZ;
  const { PI, hypot, sin, sqrt } = Math;

  const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
  const scaled = (a, factor) => a.map((value) => value * factor);
  const plus = (a, b) => a.map((value, i) => value + b[i]);
  const unit = (a) => scaled(a, 1 / hypot(...a));

  // The power of a row of elements, as a share of its peak, at this distance from the peak in direction cosine.
  const rowPower = (n, off) => (Math.abs(off) < 1e-12 ? 1 : (sin((n * PI * off) / 2) / (n * sin((PI * off) / 2))) ** 2);

  // The least RMSE of a tone's phase step, from its length and its whole energy over the noise.
  const toneBoundRad = (n, energy) => sqrt(6 / (energy * (n * n - 1)));

  return ({ user, station, surface, depth_m, side, bandwidth_mhz, power_dbm, bias_ns }) => {
    const p = [user[0] - surface[0], user[1] - surface[1], -depth_m];
    const b = [station[0] - surface[0], station[1] - surface[1], 0];
    const fromStation = plus(p, scaled(b, -1));
    const [range_m, baseline_m, direct_m] = [p, b, fromStation].map((vector) => hypot(...vector));
    const [u, toStation, w] = [p, b, fromStation].map(unit);
    const excess_m = baseline_m + range_m - direct_m, band_hz = 1e6 * bandwidth_mhz;

    // The point with the same excess path that lies this far to the side of the line through the anchors.
    const sameExcess = (across_m) => {
      const s = baseline_m - excess_m;
      const along_m = (baseline_m - s * sqrt(1 + (4 * (across_m ** 2 + depth_m ** 2)) / (baseline_m ** 2 - s * s))) / 2;
      return plus(surface, plus(scaled(toStation, along_m), scaled([-toStation[1], toStation[0]], across_m)));
    };

    // A beam aimed at the user leans along the sum of the cosines. `off` is a step in direction cosine along that line.
    const sum = [u[0] + toStation[0], u[2]], edge = band_hz / 2 / CARRIER_HZ;
    const beam = (off, share) =>
      unit(sum).reduce((power, along, i) => power * rowPower(side, (1 + share) * off * along + share * sum[i]), 1);

    const n = band_hz / SPACING_HZ, frameSnr = (10 ** ((power_dbm - NOISE_DBM_HZ) / 10) / band_hz) * n * N_SYMBOLS;
    const directEnergy = frameSnr * (WAVELENGTH_M / (4 * PI * direct_m)) ** 2;
    const element = (WAVELENGTH_M ** 2 * (u[1] * toStation[1]) ** SLANT_EXPONENT) / (16 * PI * baseline_m * range_m);
    const reflectedEnergy = frameSnr * (side * element) ** 2; // random phases add in power
    const lengthBound_m = (energy) => (LIGHT_M_S * toneBoundRad(n, energy)) / (2 * PI * SPACING_HZ);
    const cosineBound = toneBoundRad(side, reflectedEnergy) / PI;

    // How far an error in the excess path or in the direction moves the position. The three errors are independent.
    const magnification = 1 / (1 - dot(w, u));
    const turned = (turn) => scaled(plus(turn, scaled(u, magnification * dot(w, turn))), range_m * cosineBound);
    const moves_m = [
      scaled(u, magnification * hypot(lengthBound_m(directEnergy), lengthBound_m(reflectedEnergy))),
      turned([1, -u[0] / u[1], 0]),
      turned([0, -u[2] / u[1], 1]),
    ];
    const covariance = (i, k) => moves_m.reduce((total, move) => total + move[i] * move[k], 0);
    const [xx, xy, yy] = [covariance(0, 0), covariance(0, 1), covariance(1, 1)];
    const ellipse_m = (angle) => {
      const [c, s] = scaled([Math.cos(angle), sin(angle)], sqrt(-2 * Math.log(0.05)));
      return [sqrt(xx) * c, (xy * c + sqrt(xx * yy - xy * xy) * s) / sqrt(xx)];
    };

    return {
      direct_ns: (1e9 * direct_m) / LIGHT_M_S + bias_ns,
      reflected_ns: (1e9 * (baseline_m + range_m)) / LIGHT_M_S + bias_ns,
      width: 2 / side,
      lean: (hypot(...sum) * edge) / (1 + edge),
      edge_percent: 100 * beam(0, edge),
      peb_m: hypot(...moves_m.flat()),
      snr_db: 10 * Math.log10(directEnergy / (n * N_SYMBOLS)),
      excess_m, magnification, edge, u, sameExcess, beam, ellipse_m,
    };
  };
})();
