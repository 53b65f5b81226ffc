// Hands Plotly the part of the page's columns that is in view. Plotly does all the drawing.
(() => {
  const INK = "#1c2430", BLUE = "#0061b0", RED = "#b3122b";
  const MOST_POINTS = 3000, BINS = 700, MOST_MARKS = 12, PAPER_WIDTH = 680;
  const ARRAYS = {f8: Float64Array, f4: Float32Array, u1: Uint8Array};
  const {sources, period, marks, dated, view: opening} = JSON.parse(document.getElementById("data").textContent);
  const plots = [...document.querySelectorAll(".plot")], touch = matchMedia("(pointer: coarse)").matches;
  let view = opening, chosen = "", paper = false, waiting = [];

  function unpack(columns) {
    for (const [name, [kind, text]] of Object.entries(columns)) {
      const letters = atob(text), bytes = new Uint8Array(letters.length);
      for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
      columns[name] = new ARRAYS[kind](bytes.buffer);
    }
  }
  for (const {exact, ranges} of sources) [...exact.map(part => part.columns), ...ranges ?? []].forEach(unpack);

  // Plotly would read a number on a date axis in the viewer's time zone.
  const stamp = time => dated ? new Date(Math.round(time * 1000)).toISOString().slice(0, -1).replace("T", " ") : time;
  const timeOf = text => {
    if (!dated) return +text;
    const [day, clock = "00"] = text.split(" "), [hours, minutes = 0, seconds = 0] = clock.split(":");
    return Date.parse(day) / 1000 + 3600 * hours + 60 * minutes + +seconds;
  };

  // The rows in view: frames, for which `low` and `high` are one table, or else the ranges of stretches.
  function inView(source) {
    const {exact, ranges, gap} = sources[source];
    const part = ranges ? exact.find(({span}) => span[0] <= view[0] + 1e-3 && view[1] <= span[1] + 1e-3) : exact[0];
    const [low, high] = part ? [part.columns, part.columns] : ranges, rows = [];
    for (let i = 0; i < low.time.length; i++) {
      if (high.time[i] >= view[0] - gap && low.time[i] <= view[1] + gap) rows.push(i);
    }
    return {low, high, rows, gap, exact: Boolean(part), dense: !part || rows.length > MOST_POINTS};
  }

  // Unbroken runs of {from, to, least, most}. Where rows are dense, those of a bin are merged, keeping their extremes.
  function runs({low, high, rows, gap, dense}, column, band) {
    const all = [], bin = dense ? (view[1] - view[0]) / BINS : 0, jump = column.endsWith("_deg") && !dense ? 180 : Infinity;
    let last;
    for (const i of rows) {
      const half = band ? high[band][i] : 0, value = low[column][i];
      const next = {from: low.time[i], to: high.time[i], least: value - half, most: high[column][i] + half, value};
      if (!Number.isFinite(next.least + next.most)) continue;
      const broken = !last || next.from < last.to || next.from - last.to > Math.max(gap, bin, high.time[i] - low.time[i]);
      if (broken || Math.abs(value - last.value) > jump) all.push([last = next]);
      else if (next.to - last.from >= bin) all.at(-1).push(last = next);
      else Object.assign(last, {to: next.to, least: Math.min(last.least, next.least), most: Math.max(last.most, next.most)});
    }
    return all;
  }

  function points(lines) {
    const all = lines.flatMap(line => [...line, null]).slice(0, -1);
    return {x: all.map(point => point && stamp(point[0])), y: all.map(point => point && point[1])};
  }
  const edge = (run, side) => run.flatMap(bin => bin.from < bin.to ? [[bin.from, bin[side]], [bin.to, bin[side]]] : [[bin.from, bin[side]]]);
  const ribbon = (all, fillcolor) => ({
    ...points(all.map(run => [...edge(run, "least"), ...edge(run, "most").reverse()])),
    mode: "lines", fill: "toself", fillcolor, hoveron: "points",
  });

  const axis = more => ({gridcolor: "#e6e9ee", zeroline: false, linecolor: INK, showline: true, automargin: true, ...more});
  const timeAxis = (range, more) => axis({
    type: dated ? "date" : "linear", range: range.map(stamp), hoverformat: dated ? "%H:%M:%S.%L" : ".3f", tickangle: 0,
    ...dated ? {} : {ticksuffix: " s", exponentformat: "none"}, ...more,
  });
  const upright = (from, to, more) => ({type: "rect", yref: "paper", x0: stamp(from), x1: stamp(to), y0: 0, y1: 1, ...more});
  function eventMarks() {
    const seen = marks.filter(time => view[0] <= time && time <= view[1]), line = {color: "#8b939e", width: 1, dash: "dot"};
    return seen.length > MOST_MARKS ? [] : seen.map(time => upright(time, time, {type: "line", line, layer: "below"}));
  }

  const kinds = {
    curves({curves, unit, legend}) {
      const bands = [], lines = [];
      let least = Infinity, most = -Infinity, hovermode = "x unified";
      for (const {label, source, column, colour, dash, band, width} of curves) {
        const rows = inView(source), all = runs(rows, column), look = {name: label, legendgroup: label + source};
        const marker = {color: colour, size: 4}, dots = some => points([some.flatMap(run => edge(run, "least"))]);
        if (rows.dense) {
          lines.push({...ribbon(all, colour + "80"), line: {color: colour, width: 1, dash: dash ?? "dot"}, ...look});
          hovermode = "closest";
        } else if (dash) {
          lines.push({...points(all.map(run => edge(run, "least"))), mode: "lines", line: {color: colour, width, dash}, ...look});
        } else lines.push({...dots(all), mode: "markers", marker, ...look});
        const lone = all.filter(run => run.length === 1 && run[0].from === run[0].to), quiet = {...look, showlegend: false, hoverinfo: "skip"};
        if (lone.length) lines.push({...dots(lone), mode: "markers", marker, ...quiet});
        // The scale allows for the usual band only: the wide one of a start or a slip would flatten the curve.
        const halves = band ? rows.rows.map(i => rows.low[band][i]).filter(Number.isFinite).sort((a, b) => a - b) : [];
        const usual = halves[halves.length >> 1] ?? 0;
        if (halves.length) bands.push({...ribbon(runs(rows, column, band), colour + (curves.length > 2 ? "1c" : "30")), line: {width: 0}, ...quiet});
        for (const bin of all.flat()) [least, most] = [Math.min(least, bin.least - usual), Math.max(most, bin.most + usual)];
      }
      const room = 0.06 * (most - least) || 0.01 * Math.abs(most) || 1, known = least <= most;
      const yaxis = axis({
        title: {text: unit}, fixedrange: true, hoverformat: ".5~g", exponentformat: "none",
        range: known ? [least - room, most + room] : [0, 1], showticklabels: known,
      });
      const annotations = known ? [] : [{text: "Unknown in this period", xref: "paper", yref: "paper", showarrow: false}];
      return [[...bands, ...lines], {xaxis: timeAxis(view), yaxis, hovermode, showlegend: legend, shapes: eventMarks(), annotations}];
    },

    flags({source, lanes}) {
      const {low, high, rows} = inView(source), thinnest = (view[1] - view[0]) / 300;
      const traces = lanes.map(([column], lane) => {
        const bars = [];
        for (const i of rows.filter(i => high[column][i])) {
          const last = bars.at(-1), to = Math.max(high.time[i], low.time[i] + thinnest);
          if (last && last[0][0] <= low.time[i] && low.time[i] <= last[1][0]) last[1][0] = Math.max(to, last[1][0]);
          else bars.push([[low.time[i], lane], [to, lane]]);
        }
        return {...points(bars), mode: "lines", line: {color: INK, width: 12}, hoverinfo: "x"};
      });
      const names = {tickvals: lanes.map((_, lane) => lane), ticktext: lanes.map(([, label]) => label)};
      return [traces, {xaxis: timeAxis(view), yaxis: axis({...names, range: [lanes.length - 0.5, -0.5], fixedrange: true}), showlegend: false}];
    },

    timeline({traces, yaxis, legend}) {
      const zoomed = view[0] > period[0] || view[1] < period[1];
      const shapes = zoomed ? [upright(...view, {fillcolor: BLUE + "18", line: {color: BLUE, width: 1}, layer: "below"})] : [];
      return [
        traces.map(trace => ({...trace, x: trace.x.map(time => time === null ? null : stamp(time))})),
        {xaxis: timeAxis(period, {fixedrange: true}), yaxis: axis({...yaxis, fixedrange: true}), hovermode: "closest", showlegend: legend, shapes},
      ];
    },

    // The extremes of P and of Q would pair up as points never reached, so a long view shows the cells that were.
    plane({source, limits, cells}) {
      const {low, rows, exact} = inView(source), used = exact ? rows.filter(i => Number.isFinite(low.p[i] + low.q[i])) : [];
      const at = some => ({x: some.map(i => low.p[i]), y: some.map(i => low.q[i])});
      const few = used.length <= MOST_POINTS, whole = !exact || (!few && view[0] <= period[0] && view[1] >= period[1]);
      const outside = used.filter(i => low.outside[i]), every = Math.ceil(outside.length / MOST_POINTS);
      const path = whole
        ? {...cells.inside, name: "Visited in the whole log", mode: "markers", marker: {color: BLUE, size: 4}}
        : {...at(used), name: "Path", mode: "lines", line: {color: BLUE, width: 1.3}};
      const crosses = {
        ...whole ? cells.outside : at(outside.filter((_, n) => n % every === 0)), name: "Not certified", mode: "markers",
        marker: {symbol: "x-thin", size: 5, line: {color: RED, width: 1}},
      };
      const ends = whole ? [] : [["Start", "circle", used.slice(0, 1)], ["End", "square", used.slice(-1)]].map(([name, symbol, row]) => (
        {...at(row), name, mode: "markers", marker: {symbol, size: 9, color: "#fff", line: {color: INK, width: 2}}}
      ));
      const scale = text => axis({title: {text}, zeroline: true, zerolinecolor: "#8b939e", hoverformat: ".4~g"});
      return [[...limits, path, crosses, ...ends], {xaxis: scale("MW"), yaxis: {...scale("Mvar"), scaleanchor: "x"}, hovermode: "closest"}];
    },
  };

  function draw(plot) {
    const first = !plot.figure, {kind} = plot.figure ??= JSON.parse(plot.dataset.figure);
    const [traces, layout] = kinds[kind](plot.figure), width = paper ? PAPER_WIDTH : plot.clientWidth;
    if (layout.xaxis.range) layout.xaxis.nticks = Math.max(3, Math.floor(width / 110));
    Plotly.react(plot, traces, {
      width, height: plot.clientHeight, font: {family: "system-ui, sans-serif", size: 12, color: INK},
      margin: {l: 62, r: 24, t: 8, b: 36}, legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom", tracegroupgap: 0},
      dragmode: touch ? false : "zoom", ...layout,
    }, {displayModeBar: false, showTips: false, doubleClick: kind === "plane" ? "autosize" : false});
    if (!first || kind === "plane") return;
    plot.on("plotly_doubleclick", () => show(period));
    plot.on("plotly_click", ({points: [{customdata}]}) => customdata && visit(...customdata));
    plot.on("plotly_relayout", change => {
      if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) show(plot.layout.xaxis.range.map(timeOf));
    });
  }

  function describe() {
    const [from, to] = view.map(time => dated ? stamp(time) : `${time.toFixed(3)} s`);
    const span = dated ? `${from} to ${to.startsWith(from.slice(0, 10)) ? to.slice(11) : to} UTC` : `${from} to ${to}`;
    const stretch = Math.max(0, ...sources.filter((_, source) => !inView(source).exact).map(source => source.stretch));
    const detail = stretch ? ` Drawn as the least and greatest value of every ${+stretch.toPrecision(2)} s.` : "";
    for (const output of document.querySelectorAll("#view")) output.textContent = `${chosen && chosen + ": "}${span}.${detail}`;
  }

  // One plot at a time, those on the screen first, so that the page answers meanwhile.
  function drawNext() {
    const distance = plot => Math.abs(plot.getBoundingClientRect().top - innerHeight / 3);
    const plot = waiting.sort((a, b) => distance(a) - distance(b)).shift();
    if (plot) draw(plot);
    if (waiting.length) setTimeout(drawNext);
    else document.body.setAttribute("aria-busy", "false");
  }

  function show(range, name = "") {
    const idle = !waiting.length;
    [view, chosen, waiting] = [range[1] > range[0] ? range : [range[0] - 0.5, range[0] + 0.5], name, [...plots]];
    document.body.setAttribute("aria-busy", "true");
    describe();
    if (idle) setTimeout(drawNext);
  }

  function visit(from, to, name) {
    show([from, to], name);
    document.getElementById("plots")?.scrollIntoView();
  }

  document.addEventListener("click", ({target}) => {
    if (target.id === "all") show(period);
    else if (target.dataset.visit) visit(...JSON.parse(target.dataset.visit));
  });
  let width = innerWidth;
  addEventListener("resize", () => {
    if (!paper && width !== (width = innerWidth)) show(view, chosen);
  });
  // A printer does not wait for a redraw that is put off.
  addEventListener("beforeprint", () => { paper = true; plots.forEach(draw); });
  addEventListener("afterprint", () => { paper = false; show(view, chosen); });
  show(view);
})();
