// A unit's states over the last minutes. Plotly is fetched only when they are first shown.
const PANELS = {
  load_angle_deg: ["Load angle (°)", 2, 180], speed_pu: ["Speed (pu)", 0.001],
  tm_pu: ["Mechanical torque, Tm (pu)", 0.05], efd_pu: ["Field voltage, Efd (pu)", 0.2],
  eq1_pu: ["E′q (pu)", 0.02], ed1_pu: ["E′d (pu)", 0.02],
}; // with the least height of each axis, so that noise does not look like a swing, and any limit of its values
const INK = "#1c2430", SOFT = "#566070", BLUE = "#0061b0", PALE = "#c5dbf2", GRID = "#e6e9ee", GAP = "#8b939e40";
const LEAST_SPAN_S = 20, LONGEST_SILENCE_S = 60, JITTER_S = 1;

export const isCalendar = (seconds) => seconds > 1e8 && seconds < 1e10;
// Plotly reads tags in its labels.
const plain = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

let loading = false;
function loadPlotly(then) {
  if (loading) return;
  loading = true;
  const script = Object.assign(document.createElement("script"), { src: "plotly.js", onload: then });
  script.onerror = () => (script.remove(), (loading = false));
  document.head.append(script);
}

// The [first, last] of each run of indices that pass the test.
function runs(from, to, test) {
  const found = [];
  for (let index = from; index < to; index++) {
    if (!test(index)) continue;
    if (found.at(-1)?.[1] === index - 1) found.at(-1)[1] = index;
    else found.push([index, index]);
  }
  return found;
}

// Through both extremes of every bin, in the order that the bin before suggests.
function line({ low, high }, stretches, at) {
  const x = [], y = [];
  for (const [first, last] of stretches) {
    for (let bin = first; bin <= last; bin++) {
      const falling = bin > first && low[bin] + high[bin] < low[bin - 1] + high[bin - 1];
      x.push(at(bin + 0.25), at(bin + 0.75));
      y.push(...(falling ? [high[bin], low[bin]] : [low[bin], high[bin]]));
    }
    x.push(at(last + 1));
    y.push(null);
  }
  return { x, y, mode: "lines", hovertemplate: "%{y:.5~g}<extra></extra>" };
}

// One closed outline for each stretch, so that none spans a gap.
function band({ low, high, band: width }, stretches, at) {
  const x = [], y = [];
  for (const [first, last] of stretches) {
    for (let bin = first; bin <= last; bin++) x.push(at(bin + 0.25), at(bin + 0.75)), y.push(...Array(2).fill(high[bin] + width[bin]));
    for (let bin = last; bin >= first; bin--) x.push(at(bin + 0.75), at(bin + 0.25)), y.push(...Array(2).fill(low[bin] - width[bin]));
    x.push(null);
    y.push(null);
  }
  return { x, y, name: "band", mode: "none", fill: "toself", fillcolor: PALE, hoverinfo: "skip" };
}

// The axis fits the line, and the band of measured frames; that of a prediction would soon dwarf both.
function height(state, measured, from, least, limit = Infinity) {
  let bottom = Infinity, top = -Infinity;
  for (let bin = from; bin < measured.length; bin++) {
    if (state.low[bin] == null) continue;
    const width = (measured[bin] && measured[bin + 1] && measured[bin - 1] && state.band?.[bin]) || 0;
    [bottom, top] = [Math.min(bottom, state.low[bin] - width), Math.max(top, state.high[bin] + width)];
  }
  [bottom, top] = [Math.max(bottom, -limit), Math.min(top, limit)];
  const half = 0.55 * Math.max(top - bottom, least);
  return bottom <= top ? { range: [(top + bottom) / 2 - half, (top + bottom) / 2 + half] } : { range: [0, 1], visible: false };
}

export function drawPlots(parent, unit, spanS, lateS, redraw) {
  if (!window.Plotly) return loadPlotly(redraw);
  const { start, step, measured, states } = unit.series, bins = measured.length, end = start + bins * step;
  // The axis goes on while nothing comes, so that silence shows as a gap.
  const silence = unit.silence + lateS, right = end + (silence > JITTER_S ? Math.min(silence, LONGEST_SILENCE_S) : 0);
  const left = Math.min(Math.max(start, right - spanS), right - LEAST_SPAN_S), from = Math.max(0, Math.floor((left - start) / step));
  const place = isCalendar(end) && isCalendar(left) ? (s) => new Date(s * 1000).toISOString().slice(0, -1) : (s) => s;
  const at = (bin) => place(start + bin * step), tall = { yref: "paper", y0: 0, y1: 1 };
  const events = unit.events.filter((event) => event.start >= left && event.start <= right).sort((a, b) => a.start - b.start);

  Object.entries(PANELS).forEach(([key, [caption, least, limit]], index) => {
    if (!parent.children[index]) {
      const figure = parent.appendChild(document.createElement("figure"));
      figure.appendChild(document.createElement("figcaption")).textContent = caption;
      figure.appendChild(document.createElement("div")).id = key;
    }
    const state = states[key], has = (bin) => state.low[bin] != null, plot = parent.children[index].lastChild;
    const guesses = runs(from, bins, (bin) => has(bin) && !(measured[bin - 1] && measured[bin] && measured[bin + 1]))
      .filter(([first, last]) => measured.slice(first, last + 1).includes(false));
    const traces = [
      ...(state.band ? [band(state, runs(from, bins, (bin) => has(bin) && state.band[bin] != null), at)] : []),
      { ...line(state, guesses, at), name: "predicted", line: { color: BLUE, width: 1.5, dash: "dot" } },
      { ...line(state, runs(from, bins, (bin) => has(bin) && measured[bin]), at), name: "measured", line: { color: BLUE, width: 1.5 } },
    ];
    const gaps = runs(from, bins + 1, (bin) => !has(bin)).map(([first, last]) => [start + first * step, last === bins ? right : start + (last + 1) * step])
      .filter(([begin, finish]) => finish > begin);
    const shapes = [
      ...gaps.map(([begin, finish]) => ({ ...tall, type: "rect", x0: place(begin), x1: place(finish), fillcolor: GAP, line: { width: 0 } })),
      ...events.map((event) => ({ ...tall, type: "line", x0: place(event.start), x1: place(event.start), line: { color: INK, width: 1, dash: "dash" } })),
    ];
    const label = { yref: "paper", showarrow: false, font: { color: INK } }, middle = (left + right) / 2;
    const annotations = [
      ...gaps.filter(([begin, finish]) => finish - begin > (right - left) / 5)
        .map(([begin, finish]) => ({ ...label, x: place((begin + finish) / 2), y: 0.5, text: "no estimate" })),
      ...(index ? [] : events.slice(-5)).map((event, row) => ({
        ...label, x: place(event.start), y: 1, yanchor: "top", yshift: -16 * row, bgcolor: "#ffffffcc",
        xanchor: event.start > middle ? "right" : "left", text: plain(event.title),
      })),
    ];
    const axis = { fixedrange: true, gridcolor: GRID, zeroline: false }, dated = typeof place(left) === "string";
    const time = dated ? { type: "date", tickformat: "%H:%M:%S", hoverformat: "%H:%M:%S.%1f UTC" } : { type: "linear", ticksuffix: " s", exponentformat: "none" };
    Plotly.react(plot, traces, {
      width: plot.clientWidth, height: plot.clientHeight, margin: { l: 56, r: 8, t: 4, b: 24 }, showlegend: false, hovermode: "x", dragmode: false,
      font: { family: "system-ui, sans-serif", size: 11, color: SOFT }, shapes, annotations,
      xaxis: { ...axis, ...time, range: [place(left), place(right)], nticks: Math.floor(plot.clientWidth / 90), tickangle: 0 },
      yaxis: { ...axis, ...height(state, measured, from, least, limit), exponentformat: "none" },
    }, { displayModeBar: false });
  });
}
