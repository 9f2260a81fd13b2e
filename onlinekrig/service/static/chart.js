// Charts on a canvas. `chart.draw(plot)` takes:
//   x, y      {low, high, label?, dated?, format?}
//   marks     each with a `kind` from MARKS; a null value leaves a gap
//   height    in pixels; with `aspect` (width over height of the frame), the most it may take
//   colours?  {low, high, palette}, for images; it adds a colour bar
//   tip?      (x, y) => the text under the pointer

import { el, moment, number } from "./dom.js";

// Both rise steadily in lightness, so they read in grey and with colour blindness.
export const OCEAN = ["#25205c", "#2b4f8e", "#20808f", "#35ab7e", "#98d15a", "#fbec5d"];
export const EMBER = ["#1c1538", "#55257a", "#a03a7c", "#e2625f", "#faa86c", "#fdf0c2"];
const DAY = 86400;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY];
const BAR = 62; // the room for a colour bar

/** [low, high] of the finite values, never empty. */
export function extent(values) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return [0, 1];
  const [low, high] = [finite.reduce((a, b) => Math.min(a, b)), finite.reduce((a, b) => Math.max(a, b))];
  const slack = Math.abs(high) * 0.01 || 1;
  return high - low > Math.abs(high) * 1e-12 ? [low, high] : [low - slack, high + slack];
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((each) => each * power >= least) * power;
}

/** [value, text] at round values, `most` at the most. */
function ticks({ low, high, dated, format }, most) {
  const least = (high - low) / Math.max(most, 2);
  const step = dated ? (TIME_STEPS.find((each) => each >= least) ?? roundStep(least / DAY) * DAY) : roundStep(least);
  const digits = Math.min(Math.ceil(Math.log10(Math.max(-low, high) / step)) + 2, 15);
  const part = step >= DAY ? [0, 10] : high - low > DAY ? [5, 16] : [11, step < 60 ? 19 : 16];
  const text = format ?? (dated ? (at) => moment(at).slice(...part) : (at) => number(at, Math.max(digits, 3)));
  const first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => (first + at) * step);
  return values.map((value) => [value, text(value)]);
}

/** Stretches of consecutive indices at which every series has a value. */
function runs(...series) {
  const found = [[]];
  series[0].forEach((_, at) => (series.every((each) => each[at] !== null) ? found.at(-1).push(at) : found.push([])));
  return found;
}

function trace(pen, points) {
  pen.beginPath();
  for (const point of points) pen.lineTo(...point);
}

function circle(pen, x, y, radius, colour, width) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.stroke();
}

const MARKS = {
  /** `values` run up each column in turn, from corner node to corner node. */
  image({ pen, frame, plot }, { values, columns, rows }) {
    const { low, high, palette } = plot.colours;
    const stops = palette.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
    const image = new ImageData(columns, rows);
    values.forEach((value, at) => {
      if (value === null) return;
      const along = Math.min(Math.max((value - low) / (high - low), 0), 0.9999) * (stops.length - 1);
      const [from, to] = stops.slice(Math.floor(along));
      const pixel = (rows - 1 - (at % rows)) * columns + Math.floor(at / rows);
      image.data.set([...from.map((part, c) => part + (to[c] - part) * (along % 1)), 255], 4 * pixel);
    });
    const source = el("canvas", { width: columns, height: rows });
    source.getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(source, 0.5, 0.5, columns - 1, rows - 1, frame.left, frame.top, frame.width, frame.height);
  },
  band({ pen, px, py, theme }, { x, low, high }) {
    Object.assign(pen, { fillStyle: theme.accent, globalAlpha: 0.2 });
    for (const run of runs(low, high)) {
      const side = (y) => run.map((at) => [px(x[at]), py(y[at])]);
      trace(pen, [...side(low), ...side(high).reverse()]);
      pen.fill();
    }
  },
  line({ pen, px, py, theme }, { x, y }) {
    Object.assign(pen, { strokeStyle: theme.accent, lineWidth: 2, lineJoin: "round" });
    for (const run of runs(y)) {
      trace(pen, run.map((at) => [px(x[at]), py(y[at])]));
      pen.stroke();
    }
  },
  bars({ pen, px, py, frame, theme }, { x, y }) {
    const width = (0.8 * frame.width) / x.length;
    pen.fillStyle = theme.accent;
    x.forEach((at, index) => pen.fillRect(px(at) - width / 2, py(y[index]), width, py(0) - py(y[index])));
  },
  points({ pen, px, py, theme }, { x, y, flagged = [] }) {
    pen.fillStyle = "#fff";
    x.forEach((at, index) => {
      circle(pen, px(at), py(y[index]), x.length > 300 ? 1.2 : 2.3, "#17212bcc", 1.8);
      pen.fill();
    });
    x.forEach((at, index) => {
      if (!flagged[index]) return;
      circle(pen, px(at), py(y[index]), 7, theme.card, 4.5);
      circle(pen, px(at), py(y[index]), 7, theme.bad, 2.2);
    });
  },
};

export class Chart {
  constructor(label) {
    this.canvas = el("canvas", { role: "img", ariaLabel: label, height: 0 });
    this.tip = el("div.tip", { hidden: true });
    this.node = el("div.chart", {}, this.canvas, this.tip);
    this.canvas.onpointermove = (event) => this.point([event.offsetX, event.offsetY]);
    this.canvas.onpointerleave = () => this.point(null);
    const resized = () => this.plot && this.node.clientWidth !== this.width && this.draw(this.plot);
    new ResizeObserver(() => requestAnimationFrame(resized)).observe(this.node);
  }

  draw(plot) {
    const [width, pen, style] = [this.node.clientWidth, this.canvas.getContext("2d"), getComputedStyle(this.node)];
    Object.assign(this, { plot, width });
    if (!width) return;
    const names = ["accent", "bad", "card", "line", "quiet"];
    const theme = Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`)]));
    const font = (pen.font = `11.5px ${style.fontFamily}`);
    const widest = Math.max(20, ...ticks(plot.y, 8).map(([, text]) => pen.measureText(text).width));
    const [left, below] = [Math.ceil(widest) + (plot.y.label ? 28 : 10), plot.x.label ? 40 : 22];
    const room = Math.max(width - left - (plot.colours ? BAR : 14), 20);
    const frame = { left, top: 10, width: room, height: plot.height - below - 10 };
    if (plot.aspect) {
      frame.height = Math.round(Math.min(frame.height, room / plot.aspect));
      frame.width = Math.round(frame.height * plot.aspect);
      frame.left += Math.round((room - frame.width) / 2);
    }
    Object.assign(frame, { right: frame.left + frame.width, bottom: frame.top + frame.height, gutter: left });
    this.frame = frame;
    const [height, scale] = [frame.bottom + below, devicePixelRatio];
    Object.assign(this.canvas, { width: width * scale, height: height * scale });
    this.canvas.style.height = `${height}px`;
    pen.scale(scale, scale);
    Object.assign(pen, { font, textBaseline: "middle", fillStyle: theme.quiet, strokeStyle: theme.line });
    const px = (value) => frame.left + ((value - plot.x.low) / (plot.x.high - plot.x.low)) * frame.width;
    const py = (value, axis = plot.y) => frame.bottom - ((value - axis.low) / (axis.high - axis.low)) * frame.height;
    const scene = { pen, frame, plot, theme, px, py };
    drawAxes(scene);
    if (plot.colours) drawColourBar(scene);
    for (const mark of plot.marks.filter(Boolean)) {
      pen.save();
      MARKS[mark.kind](scene, mark);
      pen.restore();
    }
    this.point(this.pointer);
  }

  point(pointer) {
    const { frame, plot, tip } = Object.assign(this, { pointer });
    const [u, v] = pointer && frame ? [(pointer[0] - frame.left) / frame.width, (frame.bottom - pointer[1]) / frame.height] : [];
    tip.hidden = !(plot?.tip && u >= 0 && u <= 1 && v >= 0 && v <= 1);
    if (tip.hidden) return;
    const value = (axis, share) => axis.low + share * (axis.high - axis.low);
    tip.textContent = plot.tip(value(plot.x, u), value(plot.y, v));
    tip.style.left = `${Math.max(Math.min(pointer[0] + 12, this.width - tip.offsetWidth), 0)}px`;
    tip.style.top = `${pointer[1] + 16}px`;
  }
}

function drawAxes({ pen, frame, plot, px, py }) {
  pen.textAlign = "right";
  for (const [value, text] of ticks(plot.y, Math.min(frame.height / 24, 8))) {
    const y = Math.round(py(value)) + 0.5;
    trace(pen, [[frame.left - 4, y], [frame.right, y]]);
    pen.stroke();
    pen.fillText(text, frame.left - 7, y);
  }
  pen.textAlign = "center";
  const widest = Math.max(20, ...ticks(plot.x, 6).map(([, text]) => pen.measureText(text).width));
  for (const [value, text] of ticks(plot.x, frame.width / (widest + 24))) {
    const x = Math.round(px(value)) + 0.5;
    trace(pen, [[x, frame.bottom], [x, frame.bottom + 4]]);
    pen.stroke();
    const half = pen.measureText(text).width / 2;
    if (x + half < pen.canvas.clientWidth) pen.fillText(text, x, frame.bottom + 13);
  }
  pen.fillText(plot.x.label ?? "", frame.left + frame.width / 2, frame.bottom + 31, frame.width);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(plot.y.label ?? "", -frame.top - frame.height / 2, frame.left - frame.gutter + 8, frame.height);
  pen.restore();
}

function drawColourBar({ pen, frame, plot: { colours }, py }) {
  pen.textAlign = "left";
  for (const [value, text] of ticks(colours, frame.height / 32)) {
    pen.fillRect(frame.right + 22, Math.round(py(value, colours)), 3, 1);
    pen.fillText(text, frame.right + 28, py(value, colours), BAR - 28);
  }
  const gradient = (pen.fillStyle = pen.createLinearGradient(0, frame.bottom, 0, frame.top));
  colours.palette.forEach((colour, at) => gradient.addColorStop(at / (colours.palette.length - 1), colour));
  pen.fillRect(frame.right + 11, frame.top, 11, frame.height);
}
