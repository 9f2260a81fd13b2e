// Charts, drawn by plotly.js. `chart.draw(plot)` takes:
//   x, y     {label?, dated?, range?, and any other key of a plotly axis}; dated values are seconds since 1970
//   marks    each with a `kind` from TRACES and maybe a `name` and `tips`; a null value leaves a gap
//   levels?  [{value, label}], drawn across
//   zones?   [{from, to, label, strong?}], stretches of x that are shaded
//   height   in pixels
//   view?    the user's zoom lasts until this changes
// plotly reads some HTML in its texts, so all of them pass through `plain` here.

import { el } from "./dom.js";

const plain = (text) => String(text ?? "").replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;").replace(/\n/g, "<br>");
const DARK = matchMedia("(prefers-color-scheme: dark)");
const TOUCH = matchMedia("(pointer: coarse)");
const CONFIG = { displayModeBar: false, showTips: false, doubleClick: "autosize" };
let loading;

/** plotly.js is large, so it is fetched when first needed, and the alerts and the map do not wait for it. */
function library() {
  return (loading ??= new Promise((resolve, reject) => {
    const onerror = () => ((loading = undefined), reject(new Error("The charts' library could not be loaded.")));
    document.head.append(el("script", { src: "static/lib/plotly.min.js", onload: () => resolve(Plotly), onerror }));
  }));
}

function currentTheme() {
  const style = getComputedStyle(document.documentElement);
  const names = ["accent", "bad", "card", "line", "quiet", "text", "sans"];
  return Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]));
}

/** The outlines of a band: one for each stretch in which both ends are known, with a null between them. */
function outline(x, low, high) {
  const runs = [[]];
  x.forEach((_, at) => (Number.isFinite(low[at]) && Number.isFinite(high[at]) ? runs.at(-1).push(at) : runs.push([])));
  const corners = runs
    .filter((run) => run.length)
    .flatMap((run) => [...run.map((at) => [x[at], low[at]]), ...run.reverse().map((at) => [x[at], high[at]]), [null, null]]);
  return { x: corners.map(([along]) => along), y: corners.map(([, up]) => up) };
}

const TRACES = {
  band: ({ x, low, high }, theme) => ({ ...outline(x, low, high), mode: "none", fill: "toself", fillcolor: `${theme.accent}33` }),
  line: ({ x, y, dash }, theme) => ({ x, y, mode: "lines", line: { color: theme.accent, width: 2, dash } }),
  bars: ({ x, y }, theme) => ({ x, y, type: "bar", marker: { color: theme.accent } }),
  points: ({ x, y, symbols }, theme) => ({
    x, y, mode: "markers", cliponaxis: false, marker: { color: theme.text, opacity: 0.7, size: x.length > 200 ? 3.5 : 5, symbol: symbols },
  }),
  rings: ({ x, y }, theme) => ({
    x, y, mode: "markers", marker: { color: theme.bad, size: 12, symbol: "circle-open", line: { width: 2 } },
  }),
};

function layoutOf({ x, y, height, levels = [], zones = [], marks }, theme, across) {
  const axis = ({ label, dated, range, ...rest }, convert) => ({
    type: dated ? "date" : "linear",
    title: { text: plain(label), standoff: 6, font: { size: 11.5 } },
    range: range?.map(convert),
    gridcolor: theme.line,
    zeroline: false,
    automargin: true,
    exponentformat: "e",
    fixedrange: TOUCH.matches, // a finger scrolls the page
    ...rest,
  });
  const caption = (text, color, more) => ({ text: plain(text), font: { color, size: 11 }, ...more });
  return {
    height,
    margin: { l: 8, r: 10, t: 8, b: 8 },
    font: { family: theme.sans, size: 11.5, color: theme.quiet },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    xaxis: axis(x, across),
    yaxis: axis(y, (value) => value),
    hovermode: "closest",
    hoverdistance: 60,
    hoverlabel: { bgcolor: theme.text, bordercolor: theme.text, font: { color: theme.card, family: theme.sans } },
    dragmode: TOUCH.matches ? false : "zoom",
    showlegend: marks.some((mark) => mark.name),
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    shapes: [
      ...zones.map(({ from, to, label, strong }) => ({
        type: "rect", layer: "below", yref: "paper", x0: across(from), x1: across(to), y0: 0, y1: 1,
        fillcolor: strong ? `${theme.quiet}40` : `${theme.accent}10`, line: { width: 0 },
        label: caption(label, theme.quiet, { textposition: "bottom center" }),
      })),
      ...levels.map(({ value, label }) => ({
        type: "line", xref: "paper", x0: 0, x1: 1, y0: value, y1: value,
        line: { color: theme.bad, width: 1.5, dash: "dash" },
        label: caption(label, theme.bad, { textposition: "start", yanchor: "bottom" }),
      })),
    ],
  };
}

export class Chart {
  /** `pick` is called with the x of a click. */
  constructor(label, pick) {
    this.pick = pick;
    this.node = el("div.chart", { role: "img", ariaLabel: label });
    this.redraw = () => this.node.isConnected && this.plot && this.draw(this.plot);
    this.sizes = new ResizeObserver(() => requestAnimationFrame(this.redraw));
    this.sizes.observe(this.node);
    DARK.addEventListener("change", this.redraw);
  }

  /** The marks of a mean with its band. A direction's line is broken where it passes north, and its band goes round. */
  static estimate({ x, y, low, high, tips, cyclic, name = "estimate", dash }) {
    const wraps = (at) => cyclic && at > 0 && Math.abs(y[at] - y[at - 1]) > 180;
    const broken = (values) => values.flatMap((value, at) => (wraps(at) ? [null, value] : [value]));
    const shifted = (values, turn) => broken(values).map((value) => (value === null ? null : value + turn));
    const band = (turn) => ({ kind: "band", x: broken(x), low: shifted(low, turn), high: shifted(high, turn) });
    return [
      { ...band(0), name: !dash && "95% band" },
      ...(cyclic ? [-360, 360].map(band) : []),
      { kind: "line", name, dash, x: broken(x), y: broken(y), tips: broken(tips) },
    ];
  }

  async draw(plot) {
    this.plot = plot;
    this.node.style.height = `${plot.height}px`;
    let plotly;
    try {
      plotly = await library();
    } catch (error) {
      return this.node.replaceChildren(el("p.empty", {}, error.message));
    }
    const width = this.node.clientWidth;
    const shown = JSON.stringify([plot, width, DARK.matches]);
    if (plot !== this.plot || !width || shown === this.shown) return;
    // A chart that is replaced in the middle of a drag would drop the drag.
    if (document.querySelector(".dragcover")) return void setTimeout(this.redraw, 300);
    const isFirst = !this.shown;
    this.shown = shown;
    if (isFirst) this.node.replaceChildren();
    const theme = currentTheme();
    const across = (value) => (plot.x.dated && value !== null ? new Date(value * 1000).toISOString().slice(0, -1) : value);
    const marks = plot.marks.filter((mark) => mark?.x?.length);
    const traces = marks.map((mark) => ({
      ...TRACES[mark.kind]({ ...mark, x: mark.x.map(across) }, theme),
      name: plain(mark.name || ""),
      showlegend: Boolean(mark.name),
      hovertext: mark.tips?.map(plain),
      hoverinfo: mark.tips ? "text" : "skip",
    }));
    const layout = { ...layoutOf({ ...plot, marks }, theme, across), width };
    if (this.zoom && this.zoom.view === plot.view) [layout.xaxis.range, layout.yaxis.range] = structuredClone(this.zoom.ranges);
    await plotly.react(this.node, traces, layout, CONFIG);
    if (isFirst && this.plot) this.listen();
  }

  /** plotly would drop the user's zoom whenever time moves the range on, so it is kept here. */
  listen() {
    this.node.on("plotly_relayout", (change) => {
      const { xaxis, yaxis } = this.node.layout;
      if (change["xaxis.range[0]"] === undefined && change["yaxis.range[0]"] === undefined) return;
      this.zoom = { view: this.plot.view, ranges: structuredClone([xaxis.range, yaxis.range]) };
    });
    this.node.on("plotly_doubleclick", () => setTimeout(() => Object.assign(this, { zoom: undefined, shown: "zoomed" }).redraw()));
    const seconds = (text) => Date.parse(text.length > 10 ? `${text.replace(" ", "T")}Z` : text) / 1000;
    this.node.on("plotly_click", ({ points: [{ x }] }) => this.pick?.(this.plot.x.dated ? seconds(x) : x));
  }

  close() {
    this.plot = undefined;
    this.sizes.disconnect();
    DARK.removeEventListener("change", this.redraw);
    if (this.shown) Plotly.purge(this.node);
  }
}
