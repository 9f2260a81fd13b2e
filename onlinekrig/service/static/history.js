// One place or sensor through time: the estimate with its band, the forecast, and the sensor's own readings.

import { Refused, get } from "./api.js";
import { Chart } from "./chart.js";
import { el, estimate, fill, moment, number, placeText, select, small, titled, unitOf, withUnit } from "./dom.js";
import { roundStep, turned } from "./scales.js";
import { healthBadge } from "./sensors.js";

const DAY = 86400;
const SPANS = [[60, "minute"], [600, "10 minutes"], [3600, "hour"], [21600, "6 hours"], [DAY, "day"], [7 * DAY, "week"], [30 * DAY, "30 days"], [365 * DAY, "year"]];
const TIMES = 200; // at most, in a span
const AHEAD = 0.2; // the forecast, as a share of the span
const LABELLED = 0.2; // the share of the chart that has room for a label
const MOST_READINGS = 2000;
const PAUSE = 2000; // ms between refreshes, or three times what the last one took, as it may read the log
const FLAGS = [[512, "no readings"], [256, "too uncertain"], [1, "not determined"]]; // statuses that leave no usable mean
const SYMBOLS = { "<": "triangle-down-open", ">": "triangle-up-open" };

const seconds = (time) => (typeof time === "string" ? Date.parse(time) / 1000 : time);
const nearest = (lengths, wanted) => lengths.reduce((best, each) => (best * each < wanted ** 2 ? each : best)); // by ratio; they rise
const flagOf = (status) => FLAGS.find(([bit]) => status & bit)?.[1];

/** [length, text] for each span on offer. Those of a time that is a plain number are round, about what is held. */
function spansOf(time) {
  if (time.kind === "datetime") return SPANS;
  const held = roundStep(time.high - time.low || 1);
  return [0.1, 1, 10, 100].map((share) => [share * held, number(share * held)]);
}

/** The stretches of flagged times, each reaching halfway to its neighbours. */
function flaggedZones(rows, step) {
  const zones = [];
  rows.forEach(({ time, flag }, at) => {
    if (flag && rows[at - 1]?.flag === flag) zones.at(-1).to = time + step / 2;
    else if (flag) zones.push({ from: time - step / 2, to: time + step / 2, label: flag, strong: true });
  });
  return zones.map((zone) => (zone.to - zone.from < LABELLED * rows.length * step ? { ...zone, label: "" } : zone));
}

export class History {
  constructor(path) {
    this.path = path;
    this.chart = new Chart("History");
    [this.title, this.spans, this.where, this.latest] = [el("h2"), el("div"), el("p.quiet"), el("p.latest")];
    [this.note, this.remark] = [el("p.empty"), el("small")];
    const parts = [el("div.heading", {}, this.title, this.spans), this.where, this.latest, this.note, this.chart.node, this.remark];
    this.node = el("section.card.stack", { id: "history", hidden: true }, parts);
    this.chart.node.hidden = true;
  }

  /** `given` is {place, sensor?, time?, pace, shown, model, anomalies}. The page does not wait for the answer. */
  show(given) {
    const { place, sensor, time, pace, shown, model } = (this.given = given);
    this.node.hidden = false;
    const where = placeText(place, model.units);
    fill(this.title, [sensor?.id, sensor?.status, !where], () => [sensor?.id ?? (where ? "Chosen place" : shown.name), " ", healthBadge(sensor?.status)]);
    fill(this.where, where, (text) => text);
    const spans = time ? spansOf(time) : [];
    const usual = time && Math.min(time.high - time.low, TIMES * pace || Infinity);
    const span = time && (this.span ?? nearest(spans.map(([length]) => length), usual));
    const options = spans.some(([length]) => length === span) || !time ? spans : [[span, number(span)], ...spans];
    fill(this.spans, [options, span], () => time && select("Last", options, span, (length) => Object.assign(this, { span: length }).show(this.given)));
    const subject = JSON.stringify([sensor?.id ?? place, shown, span, model.units]);
    if (subject !== this.subject) {
      Object.assign(this, { subject, version: undefined, notBefore: 0 });
      fill(this.latest, "", () => small("Loading…"));
      this.chart.node.style.opacity = 0.3;
    }
    if (!this.isLoading && this.version !== model.version && performance.now() >= this.notBefore) this.load(given, span);
  }

  async load(given, span) {
    const [subject, began] = [this.subject, performance.now()];
    this.isLoading = true;
    let draw;
    try {
      draw = await (given.time ? this.loadSeries(given, span) : this.loadPoint(given));
    } catch (error) {
      if (!(error instanceof Refused)) reportError(error);
      if (subject === this.subject) this.say(error.status ? `No estimate here: ${error.message}` : "The history could not be fetched.");
    }
    this.isLoading = false;
    if (subject !== this.subject) return this.given && this.show(this.given);
    this.notBefore = performance.now() + Math.max(PAUSE, 3 * (performance.now() - began));
    this.version = draw && given.model.version;
    draw?.();
  }

  say(text) {
    this.note.hidden = !(this.note.textContent = text);
    this.chart.node.hidden = this.remark.hidden = Boolean(text);
    this.chart.node.style.opacity = "";
    if (text) fill(this.latest, null, () => []);
  }

  async loadPoint({ place, shown: { name, unit }, model }) {
    const answers = await Promise.all([0.025, 0.975].map((level) => get(`${this.path}/predict?quantile=${level}`, [place])));
    const one = ([value]) => (Array.isArray(value) ? value[model.responses.indexOf(name)] : value);
    const [low, high] = answers.map((answer) => number(one(answer.quantile)));
    const [mean, std, status] = ["mean", "std", "status"].map((key) => one(answers[0][key]));
    return () => {
      this.say("This model has no time, so there is no history.");
      const text = flagOf(status) ?? estimate(mean, std, unit);
      fill(this.latest, [text, low, high], () => [text, small(`95% between ${low} and ${high}`)]);
    };
  }

  async loadSeries(given, span) {
    const { place, sensor, time, shown, model } = given;
    const dated = time.kind === "datetime";
    const step = roundStep(span / TIMES, dated);
    // The steps are counted from now, so that now is one of them.
    const [from, to] = [-Math.ceil(span / step), Math.ceil((AHEAD * span) / step)].map((steps) => time.high + steps * step);
    const [start, stop] = [from, to].map((each) => (dated ? new Date(each * 1000).toISOString() : each));
    const at = Object.entries(place).map(([name, value]) => [`at.${name}`, value]);
    const asked = [...at, ["from", start], ["to", stop], ["every", dated ? `${step}s` : step], ["response", shown.name]];
    const whose = sensor && model.sensor_column !== null ? { sensor: sensor.id } : !at.length && {};
    const filter = whose && new URLSearchParams({ ...whose, from: start, to: stop, order: "newest", limit: MOST_READINGS });
    const unheard = (error) => (error.status === 404 || error.status === 422 ? [] : Promise.reject(error));
    const [series, readings] = await Promise.all([
      get(`${this.path}/series?${new URLSearchParams(asked)}`),
      filter ? get(`${this.path}/observations?${filter}`).catch(unheard) : [],
    ]);
    const rows = series.map((row) => ({ ...row, time: seconds(row.time), flag: flagOf(row.status) }));
    return () => this.draw(given, rows, readings, { from, to, step, dated });
  }

  draw({ time, shown: { name, unit, cyclic, levels }, anomalies, model }, rows, readings, { from, to, step, dated }) {
    this.say("");
    const when = (at) => (dated ? `${moment(at)} UTC` : number(at, 7));
    const [past, ahead] = [rows.filter((row) => row.time < time.high + step / 2), rows.filter((row) => row.time > time.high - step / 2)];
    const curve = (part, more) => {
      const column = (key) => part.map((row) => (row.flag ? null : row[key]));
      const tips = part.map((row) => `${when(row.time)}\n${estimate(row.mean, row.std, unit)}`);
      return Chart.estimate({ x: part.map((row) => row.time), y: column("mean"), low: column("lower"), high: column("upper"), tips, cyclic, ...more });
    };
    const own = readings.filter((row) => row[name] !== null).map((row) => {
      const value = Number(String(row[name]).replace(/^[<>]/, ""));
      return { id: row.id, x: seconds(row[time.name]), y: cyclic ? turned(value) : value, text: String(row[name]) };
    });
    const wild = own.filter((row) => anomalies.some((anomaly) => anomaly.id === row.id && anomaly.response === name));
    const points = (part) => ({ x: part.map((row) => row.x), y: part.map((row) => row.y) });
    const now = past.at(-1);
    const text = now.flag ?? estimate(now.mean, now.std, unit);
    fill(this.latest, [text, now.time], () => [text, small(`estimated for ${when(now.time)}`)]);
    const cut = readings.length === MOST_READINGS ? ` Only the latest ${number(MOST_READINGS)} readings are shown.` : "";
    const flags = [...new Set(rows.flatMap((row) => row.flag ?? []))];
    const shaded = flags.length ? ` Grey: ${flags.join(", ")}.` : "";
    this.remark.textContent = `The band is for the true value, so noisy readings can lie outside it.${shaded}${cut}`;
    this.chart.draw({
      height: innerWidth < 760 ? 300 : 400,
      view: this.subject,
      x: { dated, range: [from, to], label: titled(time.name, dated ? "UTC" : unitOf(model.units, time.name)) },
      y: { label: titled(name, unit), ...(cyclic && { range: [0, 360], dtick: 90 }) },
      levels,
      zones: [{ from: time.high, to }, ...flaggedZones(rows, step)],
      marks: [
        ...curve(past),
        ...curve(ahead, { name: "forecast", dash: "dot" }),
        { kind: "points", name: "readings", ...points(own), symbols: own.map((row) => SYMBOLS[row.text[0]] ?? "circle"), tips: own.map((row) => `${when(row.x)}\nread ${withUnit(row.text, unit)}`) },
        { kind: "rings", name: "anomaly", ...points(wild) },
      ],
    });
  }

  close() {
    this.given = this.subject = undefined;
    this.chart.close();
  }
}
