// A slice through a model: two maps, or a curve with its band, and the controls that choose it.

import { get } from "./api.js";
import { Chart, EMBER, OCEAN, extent } from "./chart.js";
import { el, fill, moment, number, rounded } from "./dom.js";

const STEPS = 200;
const varies = (factor) => factor.low !== factor.high;
const worded = (factor, value) => (factor.kind === "datetime" ? `${moment(value)} UTC` : number(value, 5));
const labelled = (text, ...parts) => el("label", {}, el("span", {}, text), ...parts);
const node = (axis, at) => axis.low + ((axis.high - axis.low) * at) / (axis.count - 1);
const nearest = (axis, value) => Math.round(((value - axis.low) / (axis.high - axis.low)) * (axis.count - 1));

function select(label, options, chosen, choose) {
  const items = options.map(([value, text]) => el("option", { value, selected: value === chosen }, text));
  const input = el("select", { ariaLabel: label, onchange: () => choose(Number(input.value)) }, items);
  return el("div.control", {}, labelled(label, input));
}

/** A range that stays put while it fits the values well, so that colours keep their meaning. */
function steady(before, [low, high]) {
  if (before && before.low <= low && high <= before.high && high - low > 0.6 * (before.high - before.low)) return before;
  const margin = 0.04 * (high - low);
  return { low: low >= 0 ? Math.max(low - margin, 0) : low - margin, high: high + margin };
}

export class Field {
  constructor(path, refresh) {
    Object.assign(this, { path, refresh, along: [], held: new Map(), response: 0, ranges: {}, sliders: [] });
    this.charts = { mean: new Chart("Mean"), std: new Chart("Uncertainty"), curve: new Chart("Curve") };
    this.controls = el("div.controls");
    this.note = el("p.empty", {}, "Loading…");
    this.plots = el("div.pair");
    this.key = el("p.key");
    this.node = el("section.card.stack", { id: "field" }, this.controls, this.note, this.plots, this.key);
  }

  query() {
    const held = [...this.held].map(([column, value]) => ["hold", `${column}:${value}`]);
    return `${new URLSearchParams([...this.along.map((each) => ["along", each]), ...held, ["response", this.response]])}`;
  }

  /** Draws the slice if it has changed, and gives the model's summary. */
  async update() {
    const query = this.query();
    let model;
    try {
      model = await get(`${this.path}/view?${query}&have=${this.digest ?? ""}`);
    } catch (error) {
      if (error.status !== 422 || query === "response=0") throw error;
      Object.assign(this, { along: [], held: new Map(), response: 0 }); // the model no longer has that slice
      return this.update();
    }
    if (model.slice && query === this.query()) {
      this.digest = model.digest;
      this.drawControls(model.slice, model.responses);
      this.draw(model.slice, model);
    }
    return model;
  }

  change(act) {
    this.along = this.along.length ? this.along : this.shownAlong;
    act();
    for (const column of this.along) this.held.delete(column);
    this.digest = undefined;
    this.refresh();
  }

  drawControls({ factors, axes }, responses) {
    const along = (this.shownAlong = axes.map((axis) => axis.factor));
    const shape = [along, responses, factors.map((factor) => [factor.name, factor.levels ?? varies(factor)])];
    fill(this.controls, shape, () => {
      this.sliders = [];
      if (!along.length) return [];
      const respond = (at) => this.change(() => Object.assign(this, { response: at, ranges: {} }));
      return [
        responses.length > 1 && select("Response", [...responses.entries()], this.response, respond),
        factors.length > 2 && this.axisSelects(factors, along),
        factors.map((factor, column) => !along.includes(column) && this.holder(factor, column)),
      ];
    });
    for (const follow of this.sliders) follow(factors);
  }

  axisSelects(factors, along) {
    const options = factors.flatMap((factor, column) => (varies(factor) ? [[column, factor.name]] : []));
    const choose = (side) => (column) =>
      this.change(() => {
        const pair = along[1 - side] === column ? [along[1], along[0]] : Object.assign([...along], { [side]: column });
        Object.assign(this, { along: pair.filter((each) => each >= 0), ranges: {} });
      });
    return [
      select("Across", options, along[0], choose(0)),
      select("Up", [...options, [-1, "none (a curve)"]], along[1] ?? -1, choose(1)),
    ];
  }

  holder(factor, column) {
    const hold = (value) => this.change(() => (value === null ? this.held.delete(column) : this.held.set(column, value)));
    if (factor.levels) return select(factor.name, [...factor.levels.entries()], factor.value, hold);
    const output = el("output");
    const slider = el("input", { type: "range", max: STEPS, ariaLabel: factor.name, disabled: !varies(factor) });
    const now = el("input", { type: "checkbox", onchange: () => hold(now.checked ? null : factor.value) });
    slider.oninput = () => {
      const value = factor.low + ((factor.high - factor.low) * slider.value) / STEPS;
      [output.value, now.checked] = [worded(factor, value), false];
      hold(value);
    };
    this.sliders.push((factors) => {
      factor = factors[column];
      slider.value = Math.round((STEPS * (factor.value - factor.low)) / (factor.high - factor.low || 1));
      [output.value, now.checked] = [worded(factor, factor.value), !this.held.has(column)];
    });
    return el("div.control", {}, labelled(factor.name, slider), output, factor.time && el("label", {}, now, "now"));
  }

  draw(slice, model) {
    const [response, count] = [model.responses[slice.response], slice.axes.length];
    const unknown = slice.mean?.every((value) => value === null) && "The readings in reach do not determine this slice.";
    this.note.hidden = !(this.note.textContent = slice.note || unknown || "");
    this.node.dataset.version = slice.version ?? "";
    const figure = (chart, title, aside) =>
      el("figure", {}, el("h2", {}, title, el("small", {}, aside)), this.charts[chart].node);
    fill(this.plots, [count, response], () => [
      count === 1 && figure("curve", "Mean", `${response}, with its 95% band`),
      count === 2 && [figure("mean", "Mean", response), figure("std", "Uncertainty", "standard deviation")],
    ]);
    this.plots.hidden = this.key.hidden = !count;
    if (!count) return;
    const noun = count === 1 ? "reading" : "sensor";
    const words = [slice.sensors.thinned && "a sample", slice.factors.length > count && "near this slice"].filter(Boolean);
    fill(this.key, [noun, words, model.covariance], () => [
      el("span.dot", {}, words.length ? `${noun} (${words.join(", ")})` : noun),
      el("span.ring", {}, "anomaly"),
      el("code", { title: model.covariance ?? "" }, rounded(model.covariance)),
    ]);
    const axes = slice.axes.map((axis) => {
      const factor = slice.factors[axis.factor];
      const dated = factor.kind === "datetime";
      return { ...axis, factor, dated, label: dated ? `${factor.name} (UTC)` : factor.name };
    });
    // A map across the date line runs from 0 to 360.
    const turned = (value, axis) => (axis.factor.kind === "longitude" && value < axis.low - 1e-6 ? value + 360 : value);
    const at = axes.map((axis, side) => slice.sensors.at.map((point) => turned(point[side], axis)));
    if (count === 1) this.drawCurve(slice, axes[0], at[0], response);
    else this.drawMaps(slice, axes, at);
  }

  drawCurve({ mean = [], std = [], band: [low, high] = [[], []], sensors }, x, at, response) {
    const nodes = mean.map((_, index) => node(x, index));
    this.ranges.curve = steady(this.ranges.curve, extent([...low, ...high, ...mean, ...sensors.value]));
    this.charts.curve.draw({
      height: 360,
      x,
      y: { ...this.ranges.curve, label: response },
      marks: [
        { kind: "band", x: nodes, low, high },
        { kind: "points", x: at, y: sensors.value, flagged: sensors.anomalous },
        { kind: "line", x: nodes, y: mean },
      ],
      tip: (across) => {
        const index = nearest(x, across);
        return `${worded(x.factor, node(x, index))}\nmean ${number(mean[index])}, std ${number(std[index], 2)}`;
      },
    });
  }

  drawMaps(slice, [x, y], at) {
    const narrowing = (axis) => (axis.factor.kind === "latitude" ? Math.cos(((axis.low + axis.high) * Math.PI) / 360) : 1);
    const aspect = ((x.high - x.low) * narrowing(y)) / ((y.high - y.low) * narrowing(x));
    const tip = (across, up) => {
      const index = nearest(x, across) * y.count + nearest(y, up);
      const values = `mean ${number(slice.mean?.[index])}, std ${number(slice.std?.[index], 2)}`;
      return `${worded(x.factor, across)}, ${worded(y.factor, up)}\n${values}`;
    };
    for (const [layer, palette] of Object.entries({ mean: OCEAN, std: EMBER })) {
      const values = slice[layer]?.some((value) => value !== null) && slice[layer];
      const colours = values && { ...(this.ranges[layer] = steady(this.ranges[layer], extent(values))), palette };
      this.charts[layer].draw({
        height: 440,
        aspect: x.dated || y.dated || aspect < 0.4 || aspect > 3 ? 1.4 : aspect,
        x,
        y,
        colours,
        marks: [
          values && { kind: "image", values, columns: x.count, rows: y.count },
          { kind: "points", x: at[0], y: at[1], flagged: slice.sensors.anomalous },
        ],
        tip,
      });
    }
  }
}
