// The studies, and the view of one: its progress, best point, outlook and trials.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { badge, card, el, figures, fill, number, small, table } from "./dom.js";

const SHOWN = 200;
const TONES = { done: "good", pending: "warn", failed: "bad" };
const cell = (value) => (typeof value === "number" ? number(value, 5) : String(value));
// A reading such as "<0.5" is text, and is drawn at its bound.
const bound = (value) => (typeof value === "string" ? Number(value.slice(1)) : value);
const reading = (row, name) => {
  const [value, std] = [row[name], row[`${name}_std`]];
  return (typeof value === "string" ? value : number(value, 5)) + (std ? ` ± ${number(std, 2)}` : "");
};
const expected = (mean, std) => number(mean, 5) + (std ? ` ± ${number(std, 2)}` : "");

function aimOf([response, goal]) {
  if (typeof goal === "string") return `${goal} ${response}`;
  return "target" in goal ? `bring ${response} to ${number(goal.target)}` : `find where ${response} is ${number(goal.contour)}`;
}

const goalOf = ({ goal, front, responses }) => (front ? Object.entries(goal) : [[responses[0], goal]]).map(aimOf).join(", ");

const trialColumns = (study) => [
  ["Trial", (row) => [String(row.id), small(row.replicate_of == null ? "" : `replicate of ${row.replicate_of}`)]],
  ["State", (row) => [badge(row.status, TONES[row.status]), small(row.reason.slice(0, 200))]],
  ...study.factors.map((name) => [name, (row) => cell(row[name]), true]),
  ...study.responses.map((name) => [name, (row) => reading(row, name), true]),
];

function frontTable({ best, goal, front, factors }) {
  const columns = [
    ["Trial", ({ id }) => [String(id), small(id === best.id ? "most balanced" : "")]],
    ...Object.keys(goal).map((name) => [name, ({ means, stds }) => expected(means[name], stds[name]), true]),
    ...factors.map((name) => [name, ({ params }) => cell(params[name]), true]),
  ];
  return el("div.scroll.tall", {}, table(front, columns, "No usable result yet."));
}

/** The first two goals against each other. */
function frontPlot({ goal, front, responses: [across, up] }, trials) {
  const done = trials.filter((row) => row.status === "done");
  const measured = (name) => done.map((row) => bound(row[name]));
  const [x, y] = [across, up].map((name) => front.map(({ means }) => means[name]));
  return {
    height: 320,
    x: { label: aimOf([across, goal[across]]) },
    y: { label: aimOf([up, goal[up]]) },
    marks: [
      { kind: "points", x: measured(across), y: measured(up), tips: done.map(({ id }) => `trial ${id}`) },
      { kind: "rings", x, y, tips: front.map(({ id }) => `trial ${id}, on the front`) },
    ],
  };
}

function bestPoint({ best, goal, front, factors }) {
  if (front) return frontTable({ best, goal, front, factors });
  if (!["minimize", "maximize"].includes(goal) && goal.target === undefined) return el("p.empty", {}, "This goal seeks no best point.");
  if (!best) return el("p.empty", {}, "No usable result yet.");
  const facts = { Trial: String(best.id), Measured: number(best.value, 5) };
  if (best.std) facts["Expected ± 1 std"] = `${number(best.mean, 5)} ± ${number(best.std, 2)}`;
  if (best.chance !== null && best.chance < 0.99) facts["Keeps the limits"] = `${Math.floor(100 * best.chance)}% sure`;
  const columns = [
    ["Factor", ([name]) => name],
    ["Setting", ([, value]) => cell(value), true],
  ];
  return [el("dl.figures", {}, figures(facts)), table(Object.entries(best.params), columns)];
}

function progressPlot(study, trials) {
  const [response] = study.responses;
  const { versions } = study; // a cheap version may be in other units, so only the real one is drawn
  const done = trials.filter((row) => row.status === "done" && (!versions || row[versions.factor] === versions.real.level));
  const [y, level] = [done.map((row) => bound(row[response])), study.goal.contour ?? study.goal.target];
  const steps = study.progress.flatMap((best, id) => [[id, study.progress[id - 1] ?? null], [id, best]]);
  const tips = done.map((row) => `trial ${row.id}: ${reading(row, response)}`);
  return {
    height: 260,
    x: { label: "trial", range: [-0.5, Math.max(trials.length - 1, 1) + 0.5], ...(trials.length < 12 && { dtick: 1 }) },
    y: { label: response },
    levels: level === undefined ? [] : [{ value: level, label: "sought" }],
    marks: [
      study.goal.contour === undefined && { kind: "line", x: steps.map(([at]) => at), y: steps.map(([, value]) => value) },
      { kind: "points", x: done.map((row) => row.id), y, tips },
    ],
  };
}

export const studies = {
  id: "studies",
  title: "Studies",
  async list() {
    return (await get("v1/studies")).map(({ name, done, trials }) => ({
      name,
      label: name,
      detail: `${number(done)} of ${number(trials)} trials done`,
    }));
  },
  open(name) {
    const path = `v1/studies/${encodeURIComponent(name)}`;
    const [about, counts, legend, chart] = [el("p.quiet"), el("dl.figures"), el("span"), new Chart("Progress")];
    const [best, outlook] = ["best", "outlook"].map((id) => el("div.stack", { id }));
    const rows = el("div.scroll.tall", { id: "trials" });
    const node = el(
      "div.stack",
      {},
      el("div.title", {}, el("div", {}, el("h1", {}, name), about), counts),
      card("Progress", legend, chart.node),
      el("div.pair", {}, card("Best point", null, best), card("Outlook", null, outlook)),
      card("Trials", `the latest ${SHOWN}, newest first`, rows),
    );

    async function update() {
      const [study, trials] = await Promise.all([get(path), get(`${path}/trials`)]);
      fill(about, `${goalOf(study)} over ${study.factors.join(", ")}`, (text) => text);
      const facts = { Done: study.done, Pending: study.pending, Failed: study.failed, Expired: study.expired };
      if (study.withdrawn) facts.Withdrawn = study.withdrawn;
      if (study.aside) facts["Set aside"] = study.aside;
      if (study.versions) facts["Cost spent"] = study.spent;
      fill(counts, facts, figures);
      const marked = study.front ? "the front in rings" : "the best so far";
      fill(legend, study.best ? `results, and ${marked}` : "results", (text) => text);
      fill(best, { best: study.best, goal: study.goal, front: study.front, factors: study.factors }, bestPoint);
      fill(outlook, study.outlook, ({ converged, remaining, text }) => [
        el("p", {}, converged ? badge("converged", "good") : badge(remaining === null ? "starting" : "searching")),
        el("p", {}, text),
      ]);
      const latest = trials.slice(-SHOWN).reverse();
      fill(rows, latest, () => table(latest, trialColumns(study), "No trial has been asked for or told."));
      chart.draw((study.front ? frontPlot : progressPlot)(study, trials));
    }

    return { node, update, close: () => chart.close() };
  },
};
