// Turns each <div class="draggable" data-figure="NAME"> into a map, a second panel, sliders and numbers.
// JSXGraph draws and handles mouse, touch and keys; radio.js computes.
(() => {
  const DIRECT = "#56B4E9", REFLECTED = "#CC79A7", INK = "currentColor", FAINT = "#888888";
  const MAP_M = { left: -20, right: 20, bottom: -5, top: 27 }, ENLARGED = 30;
  const START = {
    user: [-10, 10], station: [5, 5], surface: [0, 0],
    depth_m: 10, side: 64, bandwidth_mhz: 360, power_dbm: 20, bias_ns: 0,
  };
  const SLIDERS = { // label, least, most, step, unit
    depth_m: ["Depth of the floor", 1, 15, 1, "m"],
    side: ["Elements a side", 8, 128, 8, ""],
    bandwidth_mhz: ["Bandwidth", 60, 3000, 60, "MHz"],
    power_dbm: ["Power", 0, 40, 1, "dBm"],
    bias_ns: ["Clock bias", 0, 100, 5, "ns"],
  };
  const short = (value, digits = 2) => String(Number(value.toPrecision(digits)));
  const lengthUnit = (m) => (m >= 1 ? [1, "m"] : m >= 0.01 ? [100, "cm"] : [1000, "mm"]);
  const NUMBERS = {
    direct_ns: ["Direct delay", (ns) => `${ns.toFixed(1)} ns`],
    reflected_ns: ["Reflected delay", (ns) => `${ns.toFixed(1)} ns`],
    excess_m: ["Excess path", (m) => `${m.toFixed(2)} m`],
    magnification: ["Magnification", (factor) => short(factor, 3)],
    width: ["Width of the beam", short],
    lean: ["Lean of the highest subcarrier", short],
    edge_percent: ["Its power at the user", (percent) => `${percent.toFixed(0)} %`],
    snr_db: ["SNR of the direct path", (db) => `${db.toFixed(1)} dB`],
    peb_m: ["Position error bound", (m) => `${short(m * lengthUnit(m)[0])} ${lengthUnit(m)[1]}`],
  };

  const steps = (from, to, n = 240) => Array.from({ length: n + 1 }, (_, i) => from + ((to - from) * i) / n);
  const sinc = (x) => (x ? Math.sin(Math.PI * x) / (Math.PI * x) : 1);
  const peak = (delay_ns, state) => steps(-6, 6).map((x) => [delay_ns + (1e3 * x) / state.bandwidth_mhz, sinc(x) ** 2]);
  const beam = (seen, share) => steps(-0.1, 0.1, 400).map((off) => [off, seen.beam(off, share)]);
  const ellipse = (seen, scale, [x, y] = [0, 0]) =>
    steps(0, 2 * Math.PI).map(seen.ellipse_m).map(([a, b]) => [x + scale * a, y + scale * b]);
  // The beam's edges at half its width to either side of the user, as rays on the map.
  const wedge = (seen, { surface: [x, y] }) => {
    const level = Math.hypot(seen.u[0], seen.u[1]);
    const ray = (side) => Math.max(-1, Math.min(1, (seen.u[0] + (side * seen.width) / 2) / level));
    const [left, right] = [-1, 1].map(ray).map((sine) => [x + 99 * sine, y + 99 * Math.sqrt(1 - sine ** 2)]);
    return [left, [x, y], right];
  };

  // A curve is its name in the legend, its style, and its points. `view` gives the panel's limits and its caption.
  const FIGURES = {
    delays: {
      sliders: ["bias_ns", "bandwidth_mhz", "depth_m"],
      numbers: ["direct_ns", "reflected_ns", "excess_m", "magnification"],
      onMap: ["Same excess path", { dash: 2 }, (seen, state) =>
        steps(-60, 60).map(seen.sameExcess).map(([x, y]) => [x, y > state.surface[1] ? y : NaN])],
      inPanel: [
        ["Direct path", { strokeColor: DIRECT }, (seen, state) => peak(seen.direct_ns, state)],
        ["Reflected path", { strokeColor: REFLECTED }, (seen, state) => peak(seen.reflected_ns, state)],
      ],
      view(seen) {
        const end_ns = 100 * Math.max(2, Math.ceil((seen.reflected_ns + 10) / 100));
        return [[-0.12 * end_ns, 1.1, 1.06 * end_ns, -0.14], "Each path's peak, against the delay (ns)"];
      },
    },
    beam: {
      sliders: ["side", "bandwidth_mhz", "depth_m"],
      numbers: ["width", "lean", "edge_percent"],
      onMap: ["Beam", { strokeWidth: 0, fillColor: REFLECTED, fillOpacity: 0.3 }, wedge],
      inPanel: [
        ["Lowest subcarrier", { strokeColor: REFLECTED, dash: 2 }, (seen) => beam(seen, -seen.edge)],
        ["Carrier", { strokeWidth: 1 }, (seen) => beam(seen, 0)],
        ["Highest subcarrier", { strokeColor: REFLECTED }, (seen) => beam(seen, seen.edge)],
      ],
      view: () => [[-0.09, 1.1, 0.09, -0.14], "Power, against the direction cosine less the user's"],
    },
    bound: {
      sliders: ["side", "bandwidth_mhz", "power_dbm", "depth_m"],
      numbers: ["snr_db", "magnification", "peb_m"],
      onMap: [`Ellipse, ${ENLARGED} times enlarged`, {}, (seen, state) => ellipse(seen, ENLARGED, state.user)],
      inPanel: [["95 % ellipse", {}, (seen) => ellipse(seen, lengthUnit(seen.peb_m)[0])]],
      view(seen) {
        const [scale, name] = lengthUnit(seen.peb_m);
        const half = 1.1 * 2 ** Math.ceil(Math.log2(2.45 * seen.peb_m * scale));
        return [[-1.25 * half, half, 1.25 * half, -half], `Error in y against error in x (${name})`];
      },
    },
  };

  function add(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  function newPanel(parent, id) {
    const holder = add(parent, "div"), caption = add(holder, "div", { className: "caption" });
    const board = JXG.JSXGraph.initBoard(add(holder, "div", { id, className: "board" }), {
      boundingbox: [MAP_M.left, MAP_M.top, MAP_M.right, MAP_M.bottom], showCopyright: false, showNavigation: false, showInfobox: false,
      pan: { enabled: false }, zoom: { enabled: false, wheel: false }, browserPan: true,
      precision: { touch: 26, mouse: 8 }, resize: { enabled: false }, maxFrameRate: Infinity,
    });
    // A finger on a point drags it. Anywhere else it scrolls the page.
    const holdPage = (event) => board.mode === board.BOARD_MODE_DRAG && event.preventDefault();
    board.containerObj.addEventListener("touchstart", holdPage, { passive: false });
    // JSXGraph remembers for a second where it is on the screen, which is wrong just after scrolling.
    board.containerObj.addEventListener("pointerdown", () => (board.cPos = []), { capture: true });
    const legend = add(holder, "div", { className: "legend" }), curves = [];
    const below = { anchorX: "middle", anchorY: "top", offset: [0, -4] }, beside = { anchorX: "right", offset: [-6, 0] };
    for (const [tip, label] of [[[1, 0], below], [[0, 1], beside]]) {
      board.create("axis", [[0, 0], tip], {
        strokeColor: FAINT, lastArrow: false,
        ticks: { minorTicks: 0, minTicksDistance: 42, majorHeight: 6, strokeColor: FAINT, strokeOpacity: 1, label },
      });
    }
    return {
      board, caption,
      addCurve([name, style, points]) {
        const curve = board.create("curve", [[], []], { strokeColor: INK, strokeWidth: 2, ...style });
        curves.push([curve, points]);
        const line = `2px ${style.dash ? "dashed" : "solid"} ${style.strokeColor ?? INK}`;
        const key = add(legend, "span", { textContent: name });
        key.style.setProperty("--line", style.fillColor ? `9px solid ${style.fillColor}55` : line);
      },
      redraw(seen, state, limits) {
        board.resizeContainer(board.containerObj.clientWidth, board.containerObj.clientHeight, true, true);
        board.setBoundingBox(limits);
        for (const [curve, points] of curves) {
          const list = points(seen, state);
          [curve.dataX, curve.dataY] = [0, 1].map((i) => list.map((point) => point[i]));
        }
        board.fullUpdate();
      },
    };
  }

  function build(box) {
    const name = box.dataset.figure, figure = FIGURES[name], state = structuredClone(START);
    box.replaceChildren();
    const panels = add(box, "div", { className: "panels" });
    const map = newPanel(panels, `${name}-map`);
    const panel = newPanel(panels, `${name}-panel`);
    map.caption.textContent = "From above (m). Drag, or use Tab and arrows.";
    map.addCurve(["Direct path", { strokeColor: DIRECT }, () => [state.station, state.user]]);
    map.addCurve(["Reflected path", { strokeColor: REFLECTED }, () => [state.station, state.surface, state.user]]);
    map.addCurve(figure.onMap);
    figure.inPanel.forEach(panel.addCurve);

    const handles = [["user", "User", "o"], ["station", "Base station", "^"], ["surface", "Surface", "[]"]];
    for (const [key, label, face] of handles) {
      const point = map.board.create("point", state[key], {
        name: label, face, size: 8, strokeColor: INK, fillColor: key === "surface" ? REFLECTED : INK,
        snapToGrid: true, snapSizeX: 0.25, snapSizeY: 0.25, tabindex: 0,
        aria: { enabled: true, label: `${label}. Move it with the arrow keys.` },
        label: { offset: [14, key === "surface" ? 8 : 10] },
      });
      point.rendNode.dataset.handle = key;
      point.on("drag", () => place(key, point));
      point.on("keydrag", () => place(key, point));
    }

    // All three stay on the map, and the other two stay in front of the surface.
    function place(key, point) {
      const between = (value, low, high) => Math.max(low, Math.min(high, value));
      const [low_m, high_m] = key === "surface"
        ? [MAP_M.bottom + 1, Math.min(state.user[1], state.station[1]) - 0.5]
        : [state.surface[1] + 0.5, MAP_M.top - 1];
      state[key] = [between(point.X(), MAP_M.left + 1, MAP_M.right - 1), between(point.Y(), low_m, high_m)];
      point.setPosition(JXG.COORDS_BY_USER, state[key]);
      update();
    }

    const controls = add(box, "div", { className: "panels" });
    const [sliders, numbers] = ["sliders", "numbers"].map((className) => add(controls, "div", { className }));
    for (const key of figure.sliders) {
      const [label, min, max, step, unit] = SLIDERS[key], row = add(sliders, "label", { textContent: label });
      const input = add(row, "input", { type: "range", name: key, min, max, step, value: state[key] });
      const shown = add(row, "span", { textContent: `${state[key]} ${unit}` });
      input.addEventListener("input", () => {
        state[key] = input.valueAsNumber;
        shown.textContent = `${state[key]} ${unit}`;
        update();
      });
    }
    const outputs = figure.numbers.map((key) => add(add(numbers, "label", { textContent: NUMBERS[key][0] }), "output", { name: key }));

    function update() {
      const seen = radio(state), [limits, caption] = figure.view(seen);
      box.dataset.state = JSON.stringify(state);
      for (const output of outputs) output.value = NUMBERS[output.name][1](seen[output.name]);
      panel.caption.textContent = caption;
      map.redraw(seen, state, [MAP_M.left, MAP_M.top, MAP_M.right, MAP_M.bottom]);
      panel.redraw(seen, state, limits);
    }
    update();
    new ResizeObserver(update).observe(map.board.containerObj);
  }

  JXG.merge(JXG.Options, {
    elements: { highlight: false, tabindex: null },
    text: { display: "internal", fontSize: 13, strokeColor: INK },
    label: { strokeColor: INK },
  });
  document.querySelectorAll(".draggable").forEach(build);
})();
