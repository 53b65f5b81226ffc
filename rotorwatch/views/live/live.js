// Polls the server and draws what it says. What others wrote is only ever set as text, never as markup.
import { drawPlots, isCalendar } from "./plots.js";

const POLL_MS = 1000, LATE_MS = 3500, GIVE_UP_MS = 5000, FIRST_ROWS = 100, USELESS_BAND_DEG = 90;
const LEVELS = { alarm: "Alarm", "no data": "No data", check: "Check", normal: "Normal" };
const BLANK = "–";
const $ = (id) => document.getElementById(id);
const clocks = () => [performance.now(), Date.now()]; // the first may stop while a laptop sleeps, the second may be set
const since = (then) => Math.max(...clocks().map((now, index) => now - then[index]));

let view = null, viewOf, askedAt = clocks(), wasLate = false, allRows = false, spanS = 180, request;
const rows = new Map();

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function setLevel(node, level) {
  if (node.dataset.level !== level) node.dataset.level = level;
  return node;
}

// Leaves alone what has not changed, so that it can be selected and copied.
function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

const number = (value, digits, unit = "") =>
  value == null ? BLANK : value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−") + unit;
const scaled = (value, factor, unit) => number(value == null ? null : value * factor, 0, unit);
const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
const tally = (counts) =>
  Object.entries(counts).filter(([, n]) => n).map(([key, n]) => `${n.toLocaleString("en")} ${key.replaceAll("_", " ")}`).join(", ");
const duration = (s) => (s < 120 ? `${s.toFixed(0)} s` : s < 7200 ? `${(s / 60).toFixed(0)} min` : `${(s / 3600).toFixed(1)} h`);
const ago = (s) => (s < 2 ? "just now" : `${duration(s)} ago`);
const utc = (s, from, to) => `${new Date(s * 1000).toISOString().slice(from, to).replace("T", " ")} UTC`;
const moment = (s) => (isCalendar(s) ? utc(s, 0, 22) : `${s.toFixed(2)} s`);
const chosenUnit = () => new URLSearchParams(location.hash.slice(1)).get("unit");

function angle(estimate) {
  if (estimate?.value == null) return BLANK;
  if (estimate.band >= USELESS_BAND_DEG) return "unknown";
  return number(estimate.value, 1, "°") + (estimate.band == null ? "" : ` ± ${estimate.band.toFixed(1)}°`);
}

function makeRow(name) {
  const link = element("a", { href: `#${new URLSearchParams({ unit: name })}` }, name);
  const labels = [{ after: "MW" }, { after: "Mvar" }, {}, { before: "angle" }, { after: "usable" }, { before: "last frame" }];
  const cells = [[link], [element("span", { className: "badge" })], [element("b"), element("span")], ...labels.map(() => [])];
  const row = element("tr", {}, ...cells.map((children) => element("td", {}, ...children)));
  labels.forEach((label, index) => Object.assign(row.cells[index + 3].dataset, label));
  return row;
}

function updateRow(row, unit) {
  const [, state, why, ...cells] = row.cells, { point } = unit;
  setLevel(row, unit.level);
  setText(state.firstChild, LEVELS[unit.level]);
  setText(why.firstChild, (unit.is_fleet ? "The whole fleet: " : "") + (unit.why.join(" · ") || unit.state));
  setText(why.lastChild, unit.text);
  [
    number(point?.p_mw, 1), number(point?.q_mvar, 1), number(point?.v_pu, 3, " pu"), angle(unit.angle),
    scaled(unit.arrived, 100, " %"), unit.age == null ? BLANK : ago(unit.age),
  ].forEach((text, index) => {
    setText(cells[index], text);
    cells[index].classList.toggle("blank", text === BLANK);
  });
}

function drawFleet(lateS) {
  const all = lateS ? view.units.map(outOfDate) : view.units, units = all.filter((unit) => !unit.is_fleet);
  const needy = units.filter((unit) => unit.level !== "normal").length, services = all.length - units.length;
  let headline = `${count(units.length, "unit")}, ${units.length === 1 ? "" : "all "}normal`;
  if (needy) headline = `${needy.toLocaleString("en")} of ${count(units.length, "unit")} need${needy === 1 ? "s" : ""} attention`;
  else if (services) headline = "A fleet's service needs attention";
  else if (!units.length) headline = "No service has been heard on this broker yet";
  if (lateS || view.problem) headline = "The state of the units is unknown";
  setText($("headline"), headline);
  fill($("counts"), Object.entries(LEVELS).flatMap(([level, word]) => {
    const n = units.filter((unit) => unit.level === level).length;
    return n ? [setLevel(element("span", { className: "badge" }, `${word}: ${n.toLocaleString("en")}`), level)] : [];
  }));

  const wanted = $("find").value.trim().toLowerCase(), body = $("units").tBodies[0];
  const found = all.filter((unit) => unit.name.toLowerCase().includes(wanted));
  const shown = allRows ? found : found.slice(0, FIRST_ROWS), names = new Set(shown.map((unit) => unit.name));
  for (const [name, row] of rows) if (!names.has(name) && rows.delete(name)) row.remove();
  let next = body.firstChild;
  for (const unit of shown) {
    if (!rows.has(unit.name)) rows.set(unit.name, makeRow(unit.name));
    const row = rows.get(unit.name);
    updateRow(row, unit);
    if (row === next) next = row.nextSibling;
    else body.insertBefore(row, next);
  }
  $("units").hidden = !shown.length;
  $("find").hidden = all.length < 10 && !wanted;
  $("rest").hidden = shown.length === found.length && (found.length > 0 || !wanted);
  $("rest").lastChild.hidden = !found.length;
  setText($("rest").firstChild, found.length ? `These are the first ${shown.length} of ${found.length.toLocaleString("en")}.` : "No unit has such a name.");
  setText($("unused"), tally(view.unused) && `Messages that could not be used: ${tally(view.unused)}.`);
  return headline;
}

// What is left of a unit's record once the server has stopped answering.
function outOfDate(unit) {
  return { ...unit, level: "no data", state: "Unknown", why: [], text: "", point: null, angle: null, arrived: null, age: null };
}

function tile(label, value, isLive, remark) {
  const small = (text) => element("span", { className: "aside" }, text);
  return element("div", { className: isLive ? "" : "old" }, small(label), element("b", {}, value), small(remark));
}

function drawNumbers(unit, lateS) {
  const { point } = unit, states = lateS ? null : unit.states, live = point?.live && !lateS;
  const isLost = states && unit.bands.load_angle_deg >= USELESS_BAND_DEG;
  const remark = !point ? "not known" : live ? "measured" : "not current";
  const band = (key, digits, sign) => (states ? `± ${number(unit.bands[key], digits, sign)}` : "no estimate");
  fill($("tiles"), [
    tile("Active power", number(point?.p_mw, 1, " MW"), live, remark),
    tile("Reactive power", number(point?.q_mvar, 1, " Mvar"), live, remark),
    tile("Voltage", number(point?.v_pu, 3, " pu"), live, remark),
    tile("Load angle", isLost ? "unknown" : number(states?.load_angle_deg, 1, "°"), states && !isLost, band("load_angle_deg", 1, "°")),
    tile("Speed", number(states?.speed_pu, 5, " pu"), states, band("speed_pu", 5, " pu")),
  ]);
  const when = point?.age == null ? "at an unknown time" : ago(point.age + lateS);
  setText($("point-age"), [
    point ? `Power and voltage are at the terminals, measured ${when}.` : "No operating point has been reported.",
    point?.rated_mva ? `The rating is ${point.rated_mva} MVA.` : "",
    states && !unit.in_region ? "The estimate is outside the certified region." : "",
  ].join(" "));
}

function drawEvents(events, isKnown) {
  const course = (event) => {
    if (event.end != null) return `lasted ${(event.end - event.start).toFixed(2)} s`;
    return event.over ? "over, though its end was not heard" : isKnown ? "still standing" : "standing when last heard of";
  };
  fill($("events"), events.length
    ? events.map((event) => element("p", {}, element("b", {}, event.title), ` from ${moment(event.start)}, ${course(event)}`, element("span", {}, event.text)))
    : [element("p", {}, "None has been heard.")]);
}

function drawLink(link, lateS) {
  const age = link?.age == null ? "From a record that the broker kept, of unknown age." : `Reported ${ago(link.age + lateS)}.`;
  setText($("link-age"), link ? age : "No health record has been heard.");
  $("link").className = link?.live && !lateS ? "" : "old";
  fill($("link"), Object.entries(link ? {
    "Frames usable": scaled(link.arrival_probability, 100, " %"),
    "Delay": scaled(link.delay_s, 1000, " ms or less, for 99 % of packets"),
    "Median delay": scaled(link.clock_offset_s, 1000, " ms, with any error of the clocks"),
    "Packets": tally(link.packets) || "none",
    "Frames rejected": tally(link.rejections) || "none",
    "Filter restarts": String(link.restarts),
    "Estimates unsent": String(link.unsent),
    "Clock": link.clock, "Fleet": link.fleet ?? BLANK, "Service": link.service ?? BLANK,
  } : {}).filter(([, text]) => text !== BLANK).flatMap(([term, text]) => [element("dt", {}, term), element("dd", {}, text)]));
}

function drawUnit(name, lateS) {
  const { unit } = view, level = !unit || lateS ? "no data" : unit.level;
  const unheard = [{ level, title: "Not heard", text: "No unit of this name has been heard." }];
  const reasons = lateS ? [] : unit?.reasons ?? unheard;
  setText($("name"), name);
  setText(setLevel(Object.assign($("level"), { className: "badge" }), level), LEVELS[level]);
  fill($("reasons"), reasons.filter((reason) => reason.text).map((reason) =>
    setLevel(element("p", { className: "note" }, element("b", { className: "badge" }, `${reason.title}.`), ` ${reason.text}`), reason.level)));
  $("machine").hidden = !unit || unit.is_fleet;
  drawLink(unit?.link, lateS);
  if (!$("machine").hidden) {
    const live = !lateS && Boolean(unit.states);
    $("unit").classList.toggle("stale", !live);
    drawNumbers(unit, lateS);
    drawEvents(unit.events, !lateS && unit.link?.live);
    $("plots").hidden = $("key").hidden = $("spans").hidden = !unit.series;
    setText($("no-plots"), unit.series ? "" : "No estimate has been heard yet.");
    if (unit.series) drawPlots($("plots"), unit, spanS, lateS, draw);
  }
  return `${name}: ${LEVELS[level]}`;
}

function draw() {
  const name = chosenUnit(), has = view && viewOf === name, lateS = since(askedAt) > LATE_MS ? since(askedAt) / 1000 : 0;
  let banner = view?.problem ? `Not live. Broker ${view.broker}: ${view.problem}. This page keeps trying.` : "";
  if (lateS) banner = "Not live. The server of this page does not answer. This page keeps trying.";
  wasLate = lateS > 0;
  setText($("banner"), banner);
  $("banner").hidden = !banner;
  setText($("home"), name === null ? "rotorwatch" : "‹ All units");
  setText($("pulse"), view ? `${banner ? "Not live" : "Connected"} · broker ${view.broker} · ${utc(view.time, 11, 19)}` : "");
  $("fleet").hidden = !has || name !== null;
  $("unit").hidden = !has || name === null;
  const title = has && (name === null ? drawFleet(lateS) : drawUnit(name, lateS));
  document.title = [banner && "Not live", title, "rotorwatch"].filter(Boolean).join(" · ");
}

// An answer is as old as its request, however long it took to come.
async function poll() {
  request?.abort();
  const mine = (request = new AbortController()), name = chosenUnit(), started = clocks();
  const timer = setTimeout(() => mine.abort(), GIVE_UP_MS);
  try {
    const query = name === null ? "" : `?${new URLSearchParams({ unit: name })}`;
    const response = await fetch(`view.json${query}`, { signal: mine.signal });
    if (response.ok) [view, viewOf, askedAt] = [await response.json(), name, started];
  } catch {
    // The banner says so once the last answer is too old.
  }
  clearTimeout(timer);
  if (request !== mine) return;
  setTimeout(() => request === mine && poll(), Math.max(100, POLL_MS - since(started)));
  draw();
}

addEventListener("hashchange", () => (scrollTo(0, 0), draw(), poll()));
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => document.hidden || (draw(), poll()));
$("find").addEventListener("input", draw);
$("rest").lastChild.addEventListener("click", () => ((allRows = true), draw()));
for (const button of $("spans").children) {
  button.addEventListener("click", () => {
    spanS = Number(button.value);
    for (const each of $("spans").children) each.setAttribute("aria-pressed", each === button);
    draw();
  });
}
setInterval(() => !wasLate && since(askedAt) > LATE_MS && draw(), 250);
poll();
