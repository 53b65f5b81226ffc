"use strict";
// Canvas plots that share one time range. A banded series holds pairs of rows: the least values, then the greatest.
const data = JSON.parse(document.getElementById("data").textContent);
const BLUE = "#1663b0", RED = "#d02b20", GREY = "#b9bec7", GREEN = "#d5edd7", PALE = "#c5dbf2";
const LEFT = 76, RIGHT = 16, TOP = 6, FOOT = 22;

for (const series of [data.estimate, data.truth, data.plane?.cells]) {
  for (const [name, text] of Object.entries(series?.columns ?? {})) {
    const Kind = name === "time" ? Float64Array : data.lanes.includes(name) ? Uint8Array : Float32Array;
    series.columns[name] = new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  }
}
const { columns, banded } = data.estimate, time = columns.time;
const whole = [time.reduce((a, b) => Math.min(a, b)), time.reduce((a, b) => Math.max(a, b), data.period)];
const plots = [];
let view = whole;

// Calls back with the first and last row of each frame or band in view, and of those just beside it.
function eachInView(series, visit) {
  const t = series.columns.time, step = series.banded ? 2 : 1, last = t.length - 1;
  for (let i = 0; i <= last; i += step) {
    const j = Math.min(i + step - 1, last);
    if (Math.max(t[j], t[Math.min(j + 1, last)]) >= view[0] && Math.min(t[i], t[Math.max(i - 1, 0)]) <= view[1]) visit(i, j);
  }
}

function range(feed) {
  let low = Infinity, high = -Infinity;
  feed((value) => { if (Number.isFinite(value)) { low = Math.min(low, value); high = Math.max(high, value); } });
  if (low > high) return [0, 1];
  const margin = Math.max(0.06 * (high - low), 1e-6 * Math.max(1, Math.abs(high)));
  return [low - margin, high + margin];
}

function ticks([low, high], count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999), found = [];
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  for (let n = Math.ceil(low / step); n * step <= high; n++) found.push([n * step, (n * step).toFixed(digits)]);
  return found;
}

// Clears the canvas, draws the grid and clips to it.
function axes(canvas, xRange, yRange, yTicks = ticks(yRange, canvas.clientHeight / 30)) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const w = width - LEFT - RIGHT, h = height - TOP - FOOT;
  const x = (value) => LEFT + (w * (value - xRange[0])) / (xRange[1] - xRange[0]);
  const y = (value) => TOP + (h * (yRange[1] - value)) / (yRange[1] - yRange[0]);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#566070", strokeStyle: "#0002", textAlign: "center" });
  for (const [value, label] of ticks(xRange, Math.max(2, w / 70))) {
    pen.fillText(label, x(value), height - 7);
    pen.moveTo(x(value), TOP);
    pen.lineTo(x(value), TOP + h);
  }
  pen.textAlign = "right";
  for (const [value, label] of yTicks) {
    pen.fillText(label, LEFT - 6, y(value) + 4);
    pen.moveTo(LEFT, y(value));
    pen.lineTo(LEFT + w, y(value));
  }
  pen.stroke();
  pen.beginPath();
  pen.rect(LEFT, TOP, w, h);
  pen.stroke();
  pen.clip();
  pen.beginPath();
  return { pen, x, y };
}

function trace({ pen, x, y }, series, name, colour, width) {
  const t = series.columns.time, v = series.columns[name], wraps = name.endsWith("_deg");
  const longest = series === data.estimate ? 1.5 * data.period : Infinity;
  const joined = (i) => t[i] > t[i - 1] && t[i] - t[i - 1] < longest && Math.abs(v[i] - v[i - 1]) < (wraps ? 180 : Infinity);
  Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: width, lineJoin: "round" });
  pen.beginPath();
  eachInView(series, (i, j) => {
    if (Number.isNaN(v[i])) return;
    if (series.banded) {
      const top = y(Math.max(v[i], v[j]));
      pen.fillRect(x(t[i]), top - width / 2, Math.max(1, x(t[j] + data.period) - x(t[i])), y(Math.min(v[i], v[j])) - top + width);
    } else if (joined(i)) pen.lineTo(x(t[i]), y(v[i]));
    else {
      pen.moveTo(x(t[i]), y(v[i]));
      if (!joined(i + 1)) pen.fillRect(x(t[i]) - 1, y(v[i]) - 1, 2, 2);
    }
  });
  pen.stroke();
}

// Calls back with the first and last row, and the edges of the error band there, taken no wider than the limit.
function eachError(name, limit, visit) {
  const v = columns[name], error = columns[data.errors[name]];
  if (error) eachInView(data.estimate, (i, j) => {
    const half = Math.min(limit, Math.max(error[i], error[j]));
    if (half >= 0) visit(i, j, Math.min(v[i], v[j]) - half, Math.max(v[i], v[j]) + half);
  });
}

function shade({ pen, x, y }, name) {
  pen.fillStyle = PALE;
  eachError(name, Infinity, (i, j, low, high) => {
    const left = Math.floor(x(time[i] - data.period / 2));
    pen.fillRect(left, y(high), Math.ceil(x(time[j] + data.period / 2)) - left, y(low) - y(high));
  });
}

// The scale allows for the usual error band only: the wide one of a start would flatten the curve.
const usualError = Object.fromEntries(Object.entries(data.errors).map(([name, error]) => {
  const sorted = columns[error].filter(Number.isFinite).sort();
  return [name, 2 * sorted[sorted.length >> 1]];
}));

function drawPanel(canvas, name) {
  const shown = [data.truth, data.estimate].filter((series) => series?.columns[name]);
  const yRange = range((take) => {
    for (const series of shown) eachInView(series, (i, j) => { take(series.columns[name][i]); take(series.columns[name][j]); });
    eachError(name, usualError[name], (i, j, low, high) => { take(low); take(high); });
  });
  const frame = axes(canvas, view, yRange);
  shade(frame, name);
  for (const series of shown) trace(frame, series, name, ...(series === data.truth ? [GREY, 4] : [BLUE, 1]));
}

function drawLanes(canvas) {
  const labels = data.lanes.map((name, row) => [-row, name === "outside" ? "out of region" : name.replace("_", " ")]);
  const { pen, x, y } = axes(canvas, view, [0.4 - labels.length, 0.6], labels);
  pen.fillStyle = RED;
  data.lanes.forEach((name, row) => eachInView(data.estimate, (i, j) => {
    const left = x(time[i] - data.period / 2);
    if (columns[name][i] || columns[name][j]) pen.fillRect(left, y(-row) - 5, Math.max(1, x(time[j] + data.period / 2) - left), 10);
  }));
}

function drawPlane(canvas) {
  const { strips, step, cells } = data.plane, { p, q, outside } = cells?.columns ?? columns;
  const each = (visit) => (cells ? p.forEach((_, i) => visit(i)) : eachInView(data.estimate, visit));
  const pRange = range((take) => { strips.forEach(([, low, high]) => { take(low); take(high); }); each((i) => take(p[i])); });
  const qRange = range((take) => { strips.forEach(([level]) => take(level)); each((i) => take(q[i])); });
  const { pen, x, y } = axes(canvas, pRange, qRange);
  Object.assign(pen, { fillStyle: GREEN, strokeStyle: GREY, globalCompositeOperation: "destination-over" });
  for (const [level, low, high] of strips) pen.fillRect(x(low), y(level + step / 2) - 0.5, x(high) - x(low), y(0) - y(step) + 1);
  pen.globalCompositeOperation = "source-over";
  if (!cells) each((i) => pen.lineTo(x(p[i]), y(q[i])));
  pen.stroke();
  for (const flag of [0, 1]) {
    pen.fillStyle = flag ? RED : BLUE;
    each((i) => outside[i] === flag && pen.fillRect(x(p[i]) - 1.5, y(q[i]) - 1.5, 3, 3));
  }
}

function show(from, to) {
  const span = Math.min(Math.max(to - from, 4 * data.period), whole[1] - whole[0]);
  const start = Math.max(whole[0], Math.min(from, whole[1] - span));
  view = [start, start + span];
  document.getElementById("view").value = `${view[0].toFixed(2)} to ${view[1].toFixed(2)} s`;
  for (const plot of plots) plot.draw(plot.canvas, plot.name);
}

function readOut(instant) {
  let i = 0;
  time.forEach((t, k) => { if (Math.abs(t - instant) < Math.abs(time[i] - instant)) i = k; });
  const rows = banded ? [i - (i % 2), Math.min(i - (i % 2) + 1, time.length - 1)] : [i];
  const list = (values, text) => rows.map((k) => values[k]).sort((a, b) => a - b).map(text).join(" to ");
  const number = (value) => (Number.isNaN(value) ? "none" : value.toPrecision(6));
  for (const { caption, label, name } of plots.filter((plot) => plot.name)) {
    const error = columns[data.errors[name]], half = error ? Math.max(...rows.map((k) => error[k])) : NaN;
    const within = Number.isNaN(half) ? "" : ` ± ${Number(half.toPrecision(2))}`;
    caption.textContent = `${label}    ${list(columns[name], number)}${within} at ${list(time, (t) => t.toFixed(3))} s`;
  }
}

function makeZoomable(plot) {
  const { canvas } = plot;
  const at = (event) => view[0] + ((event.offsetX - LEFT) / (canvas.clientWidth - LEFT - RIGHT)) * (view[1] - view[0]);
  let grab = null;
  canvas.onpointerdown = (event) => {
    grab = { time: at(event), x: event.offsetX, pans: event.shiftKey };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (!grab) return readOut(at(event));
    if (grab.pans) return show(...view.map((edge) => edge + grab.time - at(event)));
    plot.draw(canvas, plot.name);
    const pen = Object.assign(canvas.getContext("2d"), { fillStyle: "#1663b030" });
    pen.fillRect(grab.x, 0, event.offsetX - grab.x, canvas.clientHeight);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    const zooms = event.type === "pointerup" && grab && !grab.pans && Math.abs(event.offsetX - grab.x) > 4;
    show(...(zooms ? [grab.time, at(event)].sort((a, b) => a - b) : view));
    grab = null;
  };
  canvas.ondblclick = () => show(...whole);
}

function add(section, label, draw, name) {
  const figure = document.getElementById(section).appendChild(document.createElement("figure"));
  const [caption, canvas] = ["figcaption", "canvas"].map((tag) => figure.appendChild(document.createElement(tag)));
  caption.textContent = canvas.ariaLabel = label;
  canvas.role = "img";
  plots.push({ canvas, caption, label, draw, name });
  if (draw !== drawPlane) makeZoomable(plots.at(-1));
}

for (const [section, panels] of Object.entries(data.panels)) {
  for (const [name, label] of Object.entries(panels)) {
    add(section, data.truth?.columns[name] ? `${label}, truth in grey` : label, drawPanel, name);
  }
}
add("lanes", "missing: predicted in place of a frame; stale: no estimate; unusable: empty or out of range", drawLanes);
if (data.plane) add("plane", "Q (pu) upwards against P (pu)", drawPlane);
document.getElementById("reset").onclick = () => show(...whole);
addEventListener("resize", () => show(...view));
show(...whole);
