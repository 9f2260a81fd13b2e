// The models, and the view of one: its field, anomalies, refits, rate and grids.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { badge, card, el, fill, number, rounded, small, table } from "./dom.js";
import { Field } from "./field.js";

const TONES = { accepted: "good", running: "warn", rejected: "warn", failed: "bad" };
const SIGNS = { "-1": "<", 1: ">" }; // before a reading that is a limit
const place = (value) =>
  typeof value === "number" ? number(value, 5) : value.replace(/^(\d{4}-\d\d-\d\d)T([\d:]{8}).*Z$/, "$1 $2");
const sentence = (text) => text[0].toUpperCase() + text.slice(1);

function where(row) {
  const at = Object.entries(row.at).map(([name, value]) => `${name} ${place(value)}`);
  return [row.sensor ?? `Reading ${row.id}`, small(at.join(", "))];
}

const anomalyColumns = (several) => [
  ["Where", where],
  ...(several ? [["Response", (row) => row.response]] : []),
  ["Read", (row) => (SIGNS[row.censored] ?? "") + number(row.value), true],
  ["Expected", (row) => `${number(row.forecast)} ± ${number(row.std, 2)}`, true],
  ["Score", (row) => badge(row.score?.toFixed(1) ?? "∞", "bad"), true],
];
const REFITS = [
  ["Outcome", (row) => badge(row.outcome, TONES[row.outcome])],
  ["Reason", (row) => [sentence(row.reason), small(row.detail ?? rounded(row.covariance))]],
  ["Rows", (row) => number(row.observations), true],
  ["Took", (row) => (row.seconds === undefined ? "" : `${number(row.seconds, 2)} s`), true],
];
const standing = (grid) =>
  grid.error ? badge("failed", "bad") : grid.current ? badge("current", "good") : badge("refresh due");
const GRIDS = [
  ["Grid", (grid) => [grid.name, small(grid.error ?? grid.store)]],
  ["Nodes", (grid) => Object.values(grid.spec.axes).flatMap(nodesAlong).join(" × "), true],
  ["Version", (grid) => number(grid.version), true],
  ["State", standing, true],
];
const nodesAlong = (axis) => (Array.isArray(axis) ? axis.length : (axis.count ?? []));

export const models = {
  id: "models",
  title: "Models",
  async list() {
    return (await get("v1/models")).map(({ name, observations, rate }) => ({
      name,
      label: name,
      detail: `${number(observations)} readings${rate ? ` · ${number(rate, 3)}/s` : ""}`,
    }));
  },
  open(name, refresh) {
    const path = `v1/models/${encodeURIComponent(name)}`;
    const [about, figures, threshold] = [el("p.quiet"), el("dl.figures"), el("span")];
    const [anomalies, refits, grids] = ["anomalies", "refits", "grids"].map((id) => el("div.scroll", { id }));
    const [field, rate] = [new Field(path, refresh), new Chart("Ingestion rate")];
    const node = el(
      "div.stack",
      {},
      el("div.title", {}, el("div", {}, el("h1", {}, name), about), figures),
      field.node,
      el("div.pair", {}, card("Anomalies", threshold, anomalies), card("Refits", "newest first", refits)),
      el(
        "div.pair",
        {},
        card("Ingestion rate", "readings a second", rate.node),
        card("Registered grids", "kept in zarr", grids),
      ),
    );

    async function update() {
      const lists = ["anomalies", "refits?limit=30", "grids"].map((part) => get(`${path}/${part}`));
      const [model, wild, history, maps] = await Promise.all([field.update(), ...lists]);
      fill(about, `${model.responses.join(", ")} over ${model.factors.join(", ")}`, (text) => text);
      fill(threshold, `scores beyond ±${model.anomaly_score}`, (text) => text);
      const facts = {
        "Readings held": number(model.observations),
        "Per second": number(model.rate, 3),
        Version: number(model.version),
        Engine: model.engine ?? "–",
      };
      fill(figures, facts, () =>
        Object.entries(facts).map(([term, value]) => el("div", {}, el("dt", {}, term), el("dd", {}, value))),
      );
      const columns = anomalyColumns(model.responses.length > 1);
      fill(anomalies, wild, (rows) => table(rows, columns, "None since the service started."));
      const running = model.refitting ? [{ outcome: "running", reason: model.refitting }] : [];
      const none = model.estimated ? "No refits yet." : "The parameters are fixed, so there is nothing to refit.";
      fill(refits, [...running, ...history], (rows) => table(rows, REFITS, none));
      fill(grids, maps, (rows) => table(rows, GRIDS, "No grid is registered."));
      const seconds = model.rates.map((_, at) => at - model.rates.length + 0.5);
      rate.draw({
        height: 140,
        x: { low: -model.rates.length, high: 0, format: (at) => (at ? `${-at} s ago` : "now") },
        y: { low: 0, high: Math.max(2, ...model.rates) * 1.1 },
        marks: [{ kind: "bars", x: seconds, y: model.rates }],
      });
    }

    return { node, update };
  },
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
