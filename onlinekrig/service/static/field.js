// A slice through a model: a map, or a curve with its band, and the controls that choose it.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { SIGNS, el, estimate, fill, moment, number, select, titled, unitOf, withUnit } from "./dom.js";
import { FieldMap } from "./map.js";
import { COMPASS, EMBER, OCEAN, Scale, extent, steady, turned } from "./scales.js";
import { SHAPES, shapeOf } from "./sensors.js";
import { inNodes, sampler } from "./surface.js";

const STEPS = 200;
const LAYERS = ["Value", "Uncertainty"];
const varies = (factor) => factor.low !== factor.high;
const worded = (factor, value) => (factor.kind === "datetime" ? `${moment(value)} UTC` : number(value, 5));
const labelled = (text, ...parts) => el("label", {}, el("span", {}, text), ...parts);
const node = (axis, at) => axis.low + ((axis.high - axis.low) * at) / (axis.count - 1);

/** A factor's value as the service writes it, from the model's own number. */
function decoded(factor, value) {
  if (factor.levels) return factor.levels[value];
  return factor.kind === "datetime" ? new Date(value * 1000).toISOString() : value;
}

/** The inverse of `decoded`; NaN if there is no such value. */
function encoded(factor, value) {
  if (factor.levels) return factor.levels.includes(String(value)) ? factor.levels.indexOf(String(value)) : NaN;
  return factor.kind === "datetime" && typeof value === "string" ? Date.parse(value) / 1000 : Number(value ?? NaN);
}

/** A map across the date line runs from 0 to 360. */
const onAxis = (value, axis) => (axis.factor.kind === "longitude" && axis.high > 180 && value < 0 ? value + 360 : value);

export class Field {
  /** `choose` is called with {sensor} or {place} at a click. */
  constructor(path, refresh, choose) {
    Object.assign(this, { path, refresh, choose, along: [], held: new Map(), response: 0, layer: 0, ranges: {}, sliders: [] });
    this.map = new FieldMap((at) => this.pick(at));
    this.curve = new Chart("Curve", (at) => this.pick([at]));
    this.controls = el("div.controls");
    this.note = el("p.empty", {}, "Loading…");
    this.legend = el("div.legend");
    this.key = el("p.key");
    const parts = [this.controls, this.note, this.map.node, this.curve.node, this.legend, this.key];
    this.node = el("section.card.stack", { id: "field" }, parts);
    this.map.node.hidden = this.curve.node.hidden = true;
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
      this.slice = model.slice;
    }
    this.model = model;
    if (this.slice) this.draw();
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
        along.length === 2 && select("Show", [...LAYERS.entries()], this.layer, (at) => ((this.layer = at), this.draw())),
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

  /** What is shown: the response's `name` and `unit`, whether it is `cyclic`, and its limits as `levels`. */
  get shown() {
    const { responses, units, angular, limits } = this.model;
    const name = responses[this.slice.response];
    const cyclic = angular[this.slice.response];
    const unit = unitOf(units, name) ?? (cyclic ? "°" : undefined);
    const values = [...new Set(limits.filter((limit) => limit.response === name).map((limit) => limit.value))];
    return { name, unit, cyclic, levels: values.map((value) => ({ value, label: `limit ${withUnit(number(value, 6), unit)}` })) };
  }

  /** Every factor but the time, for a point of the slice. */
  placeAt(point) {
    const { factors, axes } = this.slice;
    const values = factors.map((factor) => factor.value);
    axes.forEach((axis, side) => {
      const grain = 10 ** Math.floor(Math.log10((axis.high - axis.low) / 10_000)); // finer than anybody points
      values[axis.factor] = +(Math.round(point[side] / grain) * grain).toPrecision(14);
    });
    return Object.fromEntries(factors.flatMap((factor, at) => (factor.time ? [] : [[factor.name, decoded(factor, values[at])]])));
  }

  pick(point) {
    this.choose({ place: this.placeAt(point) });
  }

  /** Where a place lies on the map, unless it is far from the slice. */
  pointOf(place) {
    const isNear = this.slice.factors.every((factor) => {
      if (factor.time || this.axes.some((axis) => axis.factor === factor) || !(factor.name in place)) return true;
      const room = factor.levels ? 0 : this.slice.near * (factor.high - factor.low);
      return Math.abs(encoded(factor, place[factor.name]) - factor.value) <= room;
    });
    const point = this.axes.map((axis) => onAxis(encoded(axis.factor, place[axis.factor.name]), axis));
    return isNear && point.length === 2 && point.every(Number.isFinite) ? point : undefined;
  }

  /** Mark a place as the chosen one. */
  mark(place, reveal) {
    this.chosen = place;
    this.draw();
    const point = reveal && place && this.pointOf(place);
    if (point) this.map.reveal(point);
  }

  draw() {
    const { slice, model, shown } = this;
    const drawn = JSON.stringify([this.digest, this.layer, this.chosen, shown, model.units, model.basemap]);
    if (drawn === this.drawn && slice === this.drawnSlice) return;
    Object.assign(this, { drawn, drawnSlice: slice });
    const unknown = slice.mean?.every((value) => value === null) && "The readings in reach do not determine this slice.";
    this.note.hidden = !(this.note.textContent = slice.note || unknown || "");
    this.axes = slice.axes.map((axis) => {
      const factor = slice.factors[axis.factor];
      const [dated, unit] = [factor.kind === "datetime", unitOf(model.units, factor.name)];
      return { ...axis, factor, dated, unit, label: titled(factor.name, dated ? "UTC" : unit) };
    });
    const count = this.axes.length;
    const healthy = slice.sensors.filter((sensor) => shapeOf(sensor.status) === "ok").map((sensor) => sensor.value);
    const values = slice.mean ? [...slice.mean, ...healthy] : [...(slice.readings?.value ?? []), ...healthy];
    this.ranges.mean = steady(this.ranges.mean, extent(values));
    this.scale = new Scale(shown.cyclic ? COMPASS : { ...this.ranges.mean, palette: OCEAN });
    this.map.node.hidden = this.legend.hidden = count !== 2;
    this.curve.node.hidden = count !== 1;
    this.key.hidden = !count;
    if (count) {
      const points = slice.readings.at.map((point) => point.map((value, side) => onAxis(value, this.axes[side])));
      if (count === 1) this.drawCurve(slice, points.flat(), shown);
      else this.drawMap(slice, points, shown);
    }
    this.node.dataset.version = slice.version ?? "";
  }

  drawCurve({ mean = [], std = [], band: [low, high] = [[], []], readings }, at, { name, unit, cyclic, levels }) {
    const [x] = this.axes;
    const nodes = mean.map((_, index) => node(x, index));
    const tips = mean.map((value, index) => `${worded(x.factor, nodes[index])}\n${estimate(value, std[index], unit)}`);
    const wild = (values) => values.filter((_, index) => readings.anomalous[index]);
    fill(this.key, [readings.thinned, this.slice.factors.length], () =>
      el("span", {}, readings.thinned && "A sample of the readings. ", this.slice.factors.length > 1 && "Readings near this slice are shown."),
    );
    this.curve.draw({
      height: 360,
      view: JSON.stringify([x.label, name]),
      x: { label: x.label, dated: x.dated },
      y: { label: titled(name, unit), ...(cyclic && { range: [0, 360], dtick: 90 }) },
      levels,
      marks: [
        ...Chart.estimate({ x: nodes, y: mean, low, high, tips, cyclic }),
        { kind: "points", name: "reading", x: at, y: readings.value.map(cyclic ? turned : Number) },
        { kind: "rings", name: "anomaly", x: wild(at), y: wild(readings.value) },
      ],
    });
  }

  drawMap(slice, points, { name, unit, cyclic, levels }) {
    const { axes } = this;
    const isMean = !this.layer;
    const values = isMean ? slice.mean : slice.std;
    if (!isMean) this.ranges.std = steady(this.ranges.std, extent(values ?? []));
    const scale = isMean ? this.scale : new Scale({ ...this.ranges.std, palette: EMBER });
    const lines = isMean ? levels.map((level) => level.value) : [];
    const [meanAt, stdAt] = [sampler(slice.mean ?? [], axes, cyclic), sampler(slice.std ?? [], axes)];
    const tip = (point) => {
      const at = point.map((value, side) => inNodes(axes[side], value));
      const where = point.map((value, side) => withUnit(worded(axes[side].factor, value), axes[side].unit)).join(", ");
      const mean = meanAt(...at);
      return Number.isFinite(mean) ? `${estimate(cyclic ? turned(mean) : mean, stdAt(...at), unit)}\n${where}` : where;
    };
    const marks = this.marks(points, unit, (value) => (isMean ? scale.css(value) : ""));
    const chosen = this.chosen && this.pointOf(this.chosen);
    this.map.draw({ axes, values, scale, levels: lines, marks, chosen, basemap: this.model.basemap, earth: slice.earth, tip });
    const caption = titled(isMean ? name : `standard deviation of ${name}`, unit);
    fill(this.legend, [caption, scale.low, scale.high, lines], () => [el("span", {}, caption), scale.legend(lines)]);
    const used = new Set(marks.flatMap((mark) => mark.classes.split(" ")));
    const meanings = { ...SHAPES, reading: slice.readings.thinned ? "reading (a sample)" : "reading", anomaly: "anomaly" };
    const entries = Object.entries(meanings).filter(([shape]) => used.has(shape));
    fill(this.key, [entries, isMean && levels], () => [
      entries.map(([shape, text]) => el("span", {}, el("span.pin", {}, el(`i.${shape}`)), text)),
      isMean && levels.map((level) => el("span.limit", {}, level.label)),
    ]);
  }

  /** The sensors, and the readings that lie at no sensor's place. */
  marks(points, unit, colour) {
    const { sensors, readings } = this.slice;
    const onMap = sensors.flatMap((sensor) => {
      const [at, shape] = [this.pointOf(sensor.place), shapeOf(sensor.status)];
      if (!at) return [];
      const value = withUnit((SIGNS[sensor.side] ?? "") + number(sensor.value), unit);
      return {
        key: `sensor ${sensor.id}`,
        at,
        colour: ["ok", "faulty"].includes(shape) ? colour(sensor.value) : "",
        classes: shape + (sensor.anomalous ? " anomaly" : ""),
        isUrgent: shape !== "ok" || sensor.anomalous,
        tip: () => [el("b", {}, sensor.id), ` ${value}`, sensor.status && ` · ${sensor.status}`],
        choose: () => this.choose({ sensor: sensor.id }),
      };
    });
    const taken = new Set(onMap.map((mark) => `${mark.at}`));
    const others = points.map((at, index) => ({
      key: `${at}`,
      at,
      colour: colour(readings.value[index]),
      classes: `reading${readings.anomalous[index] ? " anomaly" : ""}`,
      isUrgent: readings.anomalous[index],
      tip: () => withUnit(number(readings.value[index]), unit),
      choose: () => this.pick(at),
    }));
    return [...onMap, ...others.filter((mark) => !taken.has(mark.key))];
  }

  close() {
    this.map.close();
    this.curve.close();
  }
}
