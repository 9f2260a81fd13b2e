// The table of a model's sensors: those in trouble first, a page at a time.

import { SIGNS, badge, el, fill, lasting, moment, number, table, titled } from "./dom.js";

export const SHAPES = { ok: "sensor", faulty: "faulty", silent: "silent", muted: "muted" }; // and what each means
const URGENCY = ["faulty", "silent", "muted", "ok"];
const TONES = { ok: "good", faulty: "bad", silent: "warn" };
const PAGE = 50;
const byName = new Intl.Collator("en", { numeric: true }).compare;

/** A sensor whose health is not followed has no status. */
export const shapeOf = (status) => (status === null ? "ok" : status in SHAPES ? status : "faulty");
export const needsAttention = (status) => ["faulty", "silent"].includes(shapeOf(status));
export const healthBadge = (status) => status && badge(status, TONES[shapeOf(status)]);

/** The model may no longer hold a silent sensor's last reading. */
const readAt = ({ time, last_seen: seen }) => time ?? (typeof seen === "string" ? Date.parse(seen) / 1000 : seen);
const highest = (key) => (a, b) => (key(b) ?? -Number.MAX_VALUE) - (key(a) ?? -Number.MAX_VALUE);
const ORDERS = {
  id: (a, b) => byName(a.id, b.id),
  health: highest((sensor) => -URGENCY.indexOf(shapeOf(sensor.status))),
  value: highest((sensor) => sensor.value),
  time: highest((sensor) => -(readAt(sensor) ?? -Number.MAX_VALUE)),
};

export class SensorTable {
  constructor(choose) {
    Object.assign(this, { choose, order: "health", sign: 1, page: 0 });
    const redraw = (changes) => Object.assign(this, changes).draw(this.given);
    this.redraw = redraw;
    this.search = el("input", { type: "search", placeholder: "Name or health", ariaLabel: "Find a sensor", oninput: () => redraw({ page: 0 }) });
    [this.rows, this.pager] = [el("div.scroll"), el("div.heading")];
    const heading = el("div.heading", {}, el("h2", {}, "Sensors"), this.search);
    this.node = el("section.card.stack", { id: "sensors", hidden: true }, heading, this.rows, this.pager);
    // Rows are rebuilt as readings arrive, which between a press and its release would swallow the click.
    this.node.onpointerdown = () => (this.pressedAt = performance.now());
    this.node.onclick = () => this.pressedAt && redraw({ pressedAt: undefined });
  }

  /** `time` is the slice's time factor, if there is one. */
  draw(given) {
    const { sensors, shown, scale, time, chosen } = (this.given = given);
    this.node.hidden = !sensors.length;
    if (performance.now() - this.pressedAt < 1000) return;
    const sought = this.search.value.trim().toLowerCase();
    const found = sensors.filter(({ id, status }) => id.toLowerCase().includes(sought) || status === sought);
    found.sort((a, b) => this.sign * ORDERS[this.order](a, b) || ORDERS.id(a, b));
    const last = Math.max(Math.ceil(found.length / PAGE) - 1, 0);
    const first = PAGE * (this.page = Math.min(this.page, last));
    const rows = found.slice(first, first + PAGE).map((sensor) => ({ ...sensor, colour: scale.css(sensor.value), age: age(sensor, time) }));
    const heading = (order, text) => {
      const onclick = () => this.redraw({ order, sign: order === this.order ? -this.sign : 1, page: 0 });
      return el("button.plain", { onclick, name: `by ${order}` }, text, order === this.order && (this.sign > 0 ? " ▾" : " ▴"));
    };
    const name = (row) => {
      const mark = el(`i.${shapeOf(row.status)}`);
      mark.style.setProperty("--value", row.colour);
      const properties = { name: `sensor ${row.id}`, ariaCurrent: row.id === chosen, onclick: () => this.choose({ sensor: row.id }, true) };
      return el("button.plain", properties, el("span.pin", { ariaHidden: true }, mark), row.id);
    };
    const focused = this.rows.contains(document.activeElement) && document.activeElement.name;
    fill(this.rows, [rows, chosen, shown, this.order, this.sign], () => {
      const columns = [
        [heading("id", "Sensor"), name],
        [heading("health", "Health"), (row) => healthBadge(row.status) ?? "–"],
        [heading("value", titled(shown.name, shown.unit)), (row) => (SIGNS[row.side] ?? "") + number(row.value), true],
        time && [heading("time", "Read"), (row) => row.age, true],
      ];
      return table(rows, columns.filter(Boolean), "No sensor matches.");
    });
    if (focused) [...this.rows.querySelectorAll("button")].find((button) => button.name === focused)?.focus({ preventScroll: true });
    this.pager.hidden = !last;
    fill(this.pager, [first, found.length], () => {
      const turn = (text, page) => el("button.plain", { disabled: page < 0 || page > last, onclick: () => this.redraw({ page }) }, text);
      const which = `${number(first + 1)}–${number(first + rows.length)} of ${number(found.length)}`;
      return [turn("‹ Previous", this.page - 1), el("small", {}, which), turn("Next ›", this.page + 1)];
    });
  }
}

function age(sensor, time) {
  const at = readAt(sensor);
  if (at === null || !time) return "–";
  if (time.kind !== "datetime") return number(at, 7);
  return time.clock - at > -60 ? `${lasting(time.clock - at)} ago` : moment(at);
}
