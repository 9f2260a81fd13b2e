// Whether all is well: the open alerts of every model and the broker, and what looks wrong without an alert.

import { get } from "./api.js";
import { badge, el, fill, lasting, small } from "./dom.js";
import { needsAttention } from "./sensors.js";

const SHOWN = 100;
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** An alert's sentence without the opening that the row says already. */
function told({ model, rule, text }) {
  const opening = `Firing ${model ? `${model}/` : ""}${rule}: `;
  return text.startsWith(opening) ? `${rule}: ${text.slice(opening.length)}` : text;
}

function linkTo({ model, sensor, place }) {
  const focus = sensor ? { sensor } : place && { place: JSON.stringify(place) };
  return model && `#/models/${encodeURIComponent(model)}${focus ? `?${new URLSearchParams(focus)}` : ""}`;
}

/** What is worth a look in one model, and is not said by an open alert. */
function warningsOf({ name: model, sensors, stale }, open) {
  const found = [];
  if (stale) found.push({ model, text: `Its readings are stale: the latest is ${lasting(stale)} old.` });
  const ill = Object.entries(sensors).filter(([status]) => needsAttention(status));
  const total = ill.reduce((sum, [, count]) => sum + count, 0);
  const alerted = new Set(open.filter((alert) => alert.model === model && alert.sensor !== null).map((alert) => alert.sensor));
  const kinds = ill.map(([status, count]) => `${count} ${status}`).join(", ");
  if (total > alerted.size) found.push({ model, text: `${counted(total, "sensor")} in trouble: ${kinds}.` });
  return found;
}

/** The service's `clock`, its `models` and `alerts`, and the `problems` that follow from them, the worst first. */
export async function overview() {
  const [service, alerts] = await Promise.all([get("v1/view"), get("v1/alerts?limit=0")]);
  const { open, rules, delivery } = alerts;
  const isAway = Number.isFinite(service.broker?.lost_for); // which is all that the broker's own rules can say then
  const isBrokerLost = isAway && !open.some((alert) => alert.kind === "lost_broker");
  const unsettled = rules.filter((rule) => ["pending", "unknown"].includes(rule.state) && (rule.model || !isAway));
  const warnings = [
    ...(isBrokerLost ? [{ text: `The MQTT broker has been away for ${lasting(service.broker.lost_for)}.` }] : []),
    ...service.models.flatMap((model) => warningsOf(model, open)),
    ...unsettled.map(({ model, rule, state, text }) => ({ model, word: state, text: `${rule}: ${text}` })),
    ...Object.entries(delivery).flatMap(([way, how]) => (how?.error ? { text: `Alerts do not get out by ${way}: ${how.error}` } : [])),
  ];
  const problems = [
    ...open.map((alert) => ({ ...alert, text: told(alert), tone: "bad", word: "alert", age: lasting(service.clock - alert.since) })),
    ...warnings.map((warning) => ({ word: "warning", ...warning, tone: "warn" })),
  ];
  return { ...service, alerts, problems };
}

export class Standing {
  constructor() {
    [this.headline, this.list] = [el("h2", { ariaLive: "polite" }), el("ul")];
    this.node = el("section", { id: "standing", ariaLabel: "Alerts", hidden: true }, this.headline, this.list);
  }

  draw({ models, alerts, problems, broker }) {
    const [open, others] = [alerts.open.length, problems.length - alerts.open.length];
    const words = [open && counted(open, "open alert"), others && counted(others, "warning")].filter(Boolean);
    const calm = [alerts.rules.length ? "No alert is open." : "No alert rule is set.", broker && "The broker is connected."];
    this.node.hidden = !models.length && !problems.length;
    this.node.className = open ? "bad" : others ? "warn" : "good";
    fill(this.headline, [words, calm], () => (words.length ? words.join(" and ") : ["All is well", small(calm.filter(Boolean).join(" "))]));
    // The rows stay in place while their words change, so that a click is never lost.
    const shown = problems.slice(0, SHOWN);
    fill(this.list, shown.map(({ model, word, sensor }) => [model, word, sensor]), () =>
      shown.map(({ model, word, tone }) =>
        el("li", {}, badge(word, tone), el(model ? "a" : "p", {}, model && el("b", {}, model), el("span")), el("small")),
      ),
    );
    shown.forEach((problem, at) => {
      const [, body, age] = this.list.children[at].children;
      if (problem.model) body.href = linkTo(problem);
      fill(body.lastChild, problem.text, (text) => text);
      age.textContent = problem.age ?? "";
    });
  }

  /** A service that does not answer must not be shown as well. */
  doubt() {
    this.node.className = "unknown";
    fill(this.headline, "unknown", () => "The present state is unknown");
  }
}
