// The models, and the view of one: its field, the history of a chosen place, its sensors and its anomalies.

import { get } from "./api.js";
import { details } from "./details.js";
import { SIGNS, badge, card, el, estimate, figures, fill, lasting, number, placeText, small, table, titled, unitOf, withUnit } from "./dom.js";
import { Field } from "./field.js";
import { History } from "./history.js";
import { extent } from "./scales.js";
import { SensorTable, shapeOf } from "./sensors.js";

const anomalyColumns = ({ responses, units }) => [
  ["Where", (row) => [row.sensor ?? `Reading ${row.id}`, small(placeText(row.at, units))]],
  ...(responses.length > 1 ? [["Response", (row) => titled(row.response, unitOf(units, row.response))]] : []),
  ["Read", (row) => (SIGNS[row.censored] ?? "") + number(row.value), true],
  ["Expected", (row) => estimate(row.forecast, row.std), true],
  ["Score", (row) => badge(row.score?.toFixed(1) ?? "∞", "bad"), true],
];

function headlines(model, { mean, axes }, { unit, cyclic }) {
  const total = Object.values(model.sensors).reduce((sum, count) => sum + count, 0);
  const isMap = axes.length === 2 && !cyclic && mean?.some(Number.isFinite);
  return {
    ...(isMap && { "Highest on the map": withUnit(number(extent(mean)[1], 3), unit) }),
    ...(total && { "Sensors in order": `${number(model.sensors.ok ?? 0)} of ${number(total)}` }),
    "Last arrival": model.arrived === null ? "–" : `${lasting(model.arrived)} ago`,
  };
}

/** Until the user chooses: the healthy sensor that reads highest, or else the middle of the slice. */
function firstChoice(field) {
  const { sensors, axes } = field.slice;
  const healthy = sensors.filter((sensor) => sensor.value !== null && shapeOf(sensor.status) === "ok");
  if (healthy.length) return { sensor: healthy.reduce((a, b) => (b.value > a.value ? b : a)).id };
  return { place: field.placeAt(axes.map((axis) => (axis.low + axis.high) / 2)) };
}

function open(name, refresh) {
  const path = `v1/models/${encodeURIComponent(name)}`;
  const [about, facts, threshold, wild] = [el("p.quiet"), el("dl.figures"), el("span"), el("div.scroll", { id: "anomalies" })];
  const [field, history, sensors, more] = [new Field(path, refresh, choose), new History(path), new SensorTable(choose), details(path, refresh)];
  const node = el(
    "div.stack",
    {},
    el("div.title", {}, el("div", {}, el("h1", {}, name), about), facts),
    el("div.operate", {}, field.node, history.node),
    el("div.operate", {}, sensors.node, card("Anomalies", threshold, wild)),
    more.node,
  );
  let chosen, anomalies = [];

  /** `choice` is {sensor} or {place}. One that is not made on the map is brought into view there. */
  function choose(choice, isOffMap) {
    chosen = choice;
    drawChosen(isOffMap);
    if (!history.node.hidden) history.node.scrollIntoView({ block: "nearest", behavior: "smooth" });
  }

  function drawChosen(reveal) {
    const { slice, model, shown, scale } = field;
    const isReady = Boolean(model.engine && slice.factors.length);
    const time = slice.factors.find((factor) => factor.time);
    if (chosen && !chosen.place && !slice.sensors.some(({ id }) => id === chosen.sensor)) chosen = undefined;
    if (isReady) chosen ??= firstChoice(field);
    const sensor = slice.sensors.find(({ id }) => id === chosen?.sensor);
    const held = isReady ? field.placeAt(slice.axes.map((axis) => (axis.low + axis.high) / 2)) : {};
    const given = sensor?.place ?? chosen?.place ?? {};
    // A factor that the choice leaves out, such as a depth, follows the slice.
    const place = Object.fromEntries(Object.entries(held).map(([key, value]) => [key, Object.hasOwn(given, key) ? given[key] : value]));
    sensors.draw({ sensors: slice.sensors, shown, scale, time: time && { ...time, clock: model.clock }, chosen: sensor?.id });
    field.mark(isReady ? place : undefined, reveal);
    field.node.hidden = isReady && Boolean(time) && slice.factors.length === 1 && model.responses.length === 1; // the history shows all of it
    history.node.hidden = !isReady;
    if (isReady) history.show({ place, sensor, time, pace: slice.pace, shown, model, anomalies });
  }

  async function update() {
    let model;
    [model, anomalies] = await Promise.all([field.update(), get(`${path}/anomalies`)]);
    const named = (names) => names.map((each) => titled(each, unitOf(model.units, each))).join(", ");
    fill(about, `${named(model.responses)} over ${named(model.factors)}`, (text) => text);
    fill(threshold, `scores beyond ±${model.anomaly_score}`, (text) => text);
    fill(wild, [anomalies, model.units], () => table(anomalies, anomalyColumns(model), "None since the service started."));
    if (field.slice) {
      fill(facts, headlines(model, field.slice, field.shown), figures);
      drawChosen();
    }
    await more.update(model);
  }

  function focus(query) {
    if (!field.slice) return;
    if (query.has("sensor")) choose({ sensor: query.get("sensor") }, true);
    else if (query.has("place")) choose({ place: JSON.parse(query.get("place")) }, true);
  }

  return { node, update, focus, close: () => [field, history, more].forEach((part) => part.close()) };
}

export const models = {
  id: "models",
  title: "Models",
  async list(overview) {
    const { models: all, problems } = await overview;
    return all.map(({ name, observations, rate }) => ({
      name,
      label: name,
      detail: `${number(observations)} readings${rate ? ` · ${number(rate, 3)}/s` : ""}`,
      tone: problems.find((problem) => problem.model === name)?.tone,
    }));
  },
  open,
};

export function welcome() {
  const url = new URL("v1/models/air", location.href).href;
  const commands = [
    `curl -X PUT ${url} \\\n  --json '{"factors": ["x", "y"], "responses": ["z"]}'`,
    `curl ${url}/observations \\\n  --json '[{"x": 0.2, "y": 0.7, "z": 12.5}]'`,
  ];
  const node = el(
    "div.card.welcome.stack",
    {},
    el("h1", {}, "No models yet"),
    el("p.quiet", {}, "Create one and send it readings. It will show here by itself."),
    el("pre", {}, commands.join("\n\n")),
    el("p.quiet", {}, "To watch a simulated network, run ", el("code", {}, "onlinekrig demo --live"), "."),
  );
  return { node };
}
