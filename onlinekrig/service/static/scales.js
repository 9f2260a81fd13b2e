// Ranges, round values along them, and the colours that stand for values.

import { el, moment, number } from "./dom.js";

// The first two rise steadily in lightness, so they read in grey and with colour blindness.
export const OCEAN = ["#25205c", "#2b4f8e", "#20808f", "#35ab7e", "#98d15a", "#fbec5d"];
export const EMBER = ["#1c1538", "#55257a", "#a03a7c", "#e2625f", "#faa86c", "#fdf0c2"];
const WHEEL = ["#e6e1ea", "#7fa6c9", "#5a5fb5", "#4a2260", "#9c3d55", "#d19273", "#e6e1ea"];
export const COMPASS = { low: 0, high: 360, palette: WHEEL, cyclic: true };
const SHADES = 256;
const DAY = 86400;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY];

/** [low, high] of the finite values, never empty. */
export function extent(values) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return [0, 1];
  const [low, high] = [finite.reduce((a, b) => Math.min(a, b)), finite.reduce((a, b) => Math.max(a, b))];
  const slack = Math.abs(high) * 0.01 || 1;
  return high - low > Math.abs(high) * 1e-12 ? [low, high] : [low - slack, high + slack];
}

/** A range that stays put while it fits the values well, so that colours keep their meaning. */
export function steady(before, [low, high]) {
  if (before && before.low <= low && high <= before.high && high - low > 0.6 * (before.high - before.low)) return before;
  const margin = 0.04 * (high - low);
  return { low: low >= 0 ? Math.max(low - margin, 0) : low - margin, high: high + margin };
}

/** The least round step that is no less than `least`. */
export function roundStep(least, dated) {
  if (dated && least > 0.5) return TIME_STEPS.find((each) => each >= least) ?? roundStep(least / DAY) * DAY;
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((each) => each * power >= least) * power;
}

/** [value, text] at round values, `most` at the most. */
export function ticks({ low, high, dated, cyclic }, most) {
  if (cyclic) return ["N", "E", "S", "W", "N"].map((point, at) => [90 * at, `${90 * at}° ${point}`]);
  const step = roundStep((high - low) / Math.max(most, 2), dated);
  const digits = Math.min(Math.ceil(Math.log10(Math.max(-low, high) / step)) + 2, 15);
  const part = step >= DAY ? [0, 10] : high - low > DAY ? [5, 16] : [11, step < 60 ? 19 : 16];
  const first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => (first + at) * step);
  return values.map((value) => [value, dated ? moment(value).slice(...part) : number(value, Math.max(digits, 3))]);
}

export const turned = (degrees) => ((degrees % 360) + 360) % 360;

/** Colours for the values from `low` to `high`. Those beyond take the nearer end's, unless the scale is `cyclic`. */
export class Scale {
  constructor({ low, high, palette, cyclic }) {
    Object.assign(this, { low, high, palette, cyclic });
    const stops = palette.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
    this.shades = Array.from({ length: SHADES }, (_, shade) => {
      const along = ((shade + 0.5) / SHADES) * (stops.length - 1);
      const [from, to] = stops.slice(Math.floor(along));
      return from.map((part, c) => Math.round(part + (to[c] - part) * (along % 1)));
    });
  }

  share(value) {
    return ((this.cyclic ? turned(value) : value) - this.low) / (this.high - this.low);
  }

  /** [red, green, blue] */
  rgb(value) {
    return this.shades[Math.min(Math.max(Math.floor(this.share(value) * SHADES), 0), SHADES - 1)];
  }

  css(value) {
    return Number.isFinite(value) ? `rgb(${this.rgb(value)})` : "";
  }

  /** A colour bar, with a mark at each of the `levels` that it reaches. */
  legend(levels) {
    const at = (value, node) => ((node.style.left = `${(100 * (value - this.low)) / (this.high - this.low)}%`), node);
    const reached = levels.filter((level) => this.low <= level && level <= this.high);
    const marks = [...ticks(this, 6).map(([value, text]) => at(value, el("span", {}, text))), ...reached.map((level) => at(level, el("i")))];
    const bar = el("div.colours", {}, marks);
    bar.style.background = `linear-gradient(to right, ${this.palette})`;
    return bar;
  }
}
