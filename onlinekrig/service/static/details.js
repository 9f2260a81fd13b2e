// What a statistician asks of a model: its covariance, refits, rate and grids. They are fetched only while open.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { badge, card, el, figures, fill, number, rounded, sentence, small, table } from "./dom.js";

const TONES = { accepted: "good", running: "warn", rejected: "warn", failed: "bad" };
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

export function details(path, refresh) {
  const [facts, covariance, rate] = [el("dl.figures"), el("code", { id: "covariance" }), new Chart("Ingestion rate")];
  const [refits, grids] = ["refits", "grids"].map((id) => el("div.scroll", { id }));
  const body = el(
    "div.stack",
    {},
    el("section.card.stack", {}, facts, covariance),
    el("div.pair", {}, card("Refits", "newest first", refits), card("Ingestion rate", "readings a second", rate.node)),
    card("Registered grids", "kept in zarr", grids),
  );
  const summary = el("summary", {}, "Details", small("covariance, refits, rate and grids"));
  const node = el("details", { id: "details", ontoggle: refresh }, summary, body);

  async function update(model) {
    if (!node.open) return;
    const [history, maps] = await Promise.all([get(`${path}/refits?limit=30`), get(`${path}/grids`)]);
    const counts = { "Readings held": number(model.observations), "Per second": number(model.rate, 3), Version: number(model.version) };
    fill(facts, { ...counts, Engine: model.engine ?? "–" }, figures);
    fill(covariance, rounded(model.covariance) ?? "The covariance is not estimated yet.", (text) => text);
    const running = model.refitting ? [{ outcome: "running", reason: model.refitting }] : [];
    const none = model.estimated ? "No refits yet." : "The parameters are fixed, so there is nothing to refit.";
    fill(refits, [...running, ...history], (rows) => table(rows, REFITS, none));
    fill(grids, maps, (rows) => table(rows, GRIDS, "No grid is registered."));
    rate.draw({
      height: 200,
      x: { label: "seconds from now" },
      y: { rangemode: "tozero" },
      marks: [{ kind: "bars", x: model.rates.map((_, at) => at - model.rates.length + 0.5), y: model.rates }],
    });
  }

  return { node, update, close: () => rate.close() };
}
