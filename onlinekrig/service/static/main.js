// Navigation, polling and the state of the connection.
//
// A section has an `id`, a `title`, `list(overview)`, which gives {name, label, detail, tone} for each entry, and
// `open(name, refresh)`, which gives a view: {node, update(), focus(query), close()}. Its entries live at
// #/id/name, and a ?query after that says what to focus on.

import { Refused, hasToken, setToken } from "./api.js";
import { el, fill, moment, small } from "./dom.js";
import { models, welcome } from "./models.js";
import { service } from "./rejected.js";
import { Standing, overview } from "./standing.js";
import { studies } from "./studies.js";

const SECTIONS = [models, studies, service];
const PAUSE = 1000;

const [nav, main, connection] = ["nav", "main", "#connection"].map((each) => document.querySelector(each));
const banner = el("p.banner.bad", { hidden: true, role: "alert" });
const stage = el("div.view");
const standing = new Standing();
main.replaceChildren(banner, standing.node, stage);
let view, viewKey, answeredAt, timer, busy, again;

const link = (section, name) => `#/${section.id}/${encodeURIComponent(name)}`;

function show(key, open) {
  if (key === viewKey) return;
  view?.close?.();
  [viewKey, view] = [key, open()];
  stage.replaceChildren(view.node);
}

function setConnection(text, tone, problem) {
  if (connection.textContent !== text) connection.textContent = text;
  connection.className = `badge ${tone}`;
  banner.hidden = !problem;
  fill(banner, problem ?? "", (message) => message);
  document.body.classList.toggle("stale", Boolean(problem));
}

function tokenForm() {
  const input = el("input", { type: "password", required: true, autocomplete: "off", ariaLabel: "Token" });
  const refused = el("p.banner.bad", { hidden: true, role: "alert" }, "The service did not accept that token.");
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(input.value.trim());
    refresh();
  };
  queueMicrotask(() => input.focus());
  const text = "A read-only token is enough. It is kept until you close this tab.";
  const parts = [el("h1", {}, "This service needs a token"), el("p.quiet", {}, text), refused, input];
  return { node: el("form.card.welcome.stack", { onsubmit }, parts, el("button", {}, "Connect")), refused };
}

function missing() {
  const text = "It was deleted, or has not been created yet. It will show here once it exists.";
  return { node: el("div.card.welcome.stack", {}, el("h1", {}, "Not found"), el("p.quiet", {}, text)) };
}

async function update() {
  const asked = overview();
  const [latest, ...lists] = await Promise.all([asked, ...SECTIONS.map((section) => section.list(asked))]);
  standing.draw(latest);
  answeredAt = Date.now() / 1000;
  const entries = SECTIONS.flatMap((section, at) =>
    lists[at].map((entry) => ({ ...entry, section, href: link(section, entry.name) })),
  );
  const first = entries.find((entry) => entry.section !== service);
  if (location.hash.length < 3 && first) history.replaceState(null, "", first.href);
  const [address, query] = location.hash.split("?");
  const chosen = entries.find((entry) => entry.href === address);
  drawNavigation(entries, chosen);
  const open = latest.alerts.open.length;
  document.title = `${open ? `(${open}) ` : ""}${chosen ? `${chosen.label} · ` : ""}onlinekrig`;
  if (chosen) show(chosen.href, () => chosen.section.open(chosen.name, refresh));
  else if (location.hash.length < 3) show("welcome", welcome);
  else show("missing", missing);
  await view.update?.();
  if (query && location.hash === `${address}?${query}`) {
    history.replaceState(null, "", address); // so that the same link works again
    view.focus?.(new URLSearchParams(query));
  }
}

/** Links stay in place while their details change, so that a click or the focus is never lost. */
function drawNavigation(entries, chosen) {
  fill(nav, entries.map((entry) => entry.href), () =>
    SECTIONS.map((section) => {
      const links = entries
        .filter((entry) => entry.section === section)
        .map(({ href, label }) => el("a", { href }, label, small(" ")));
      return [el("h2", {}, section.title), links.length ? links : el("p.quiet", {}, "None yet")];
    }),
  );
  nav.querySelectorAll("a").forEach((anchor, at) => {
    anchor.ariaCurrent = entries[at] === chosen ? "page" : null;
    anchor.dataset.tone = entries[at].tone ?? "";
    anchor.lastChild.firstChild.data = entries[at].detail;
  });
}

/** One round at a time. Slow rounds are spaced out, so that watching takes little from ingestion. */
async function refresh() {
  again = busy;
  if (busy) return;
  clearTimeout(timer);
  busy = true;
  const began = performance.now();
  try {
    await update();
    setConnection("Live", "good");
  } catch (error) {
    if (error.status === 401) {
      show("token", tokenForm);
      view.refused.hidden = !hasToken();
      standing.node.hidden = true;
      fill(nav, null, () => []);
      setConnection("Locked", "warn");
    } else if (!(error instanceof Refused)) {
      setConnection("Retrying", "warn", `This view could not be drawn: ${error.message}`);
      reportError(error);
    } else if ([0, 502, 503, 504].includes(error.status)) {
      const age = answeredAt ? ` What you see is from ${moment(answeredAt)} UTC.` : "";
      standing.doubt();
      setConnection("Disconnected", "bad", `The service does not answer.${age} Trying again…`);
    } else {
      setConnection("Retrying", "warn", `The service answered: ${error.message}`);
    }
  }
  busy = false;
  const pause = Math.min(Math.max(PAUSE, 2 * (performance.now() - began)), 10 * PAUSE);
  if (again) refresh();
  else if (viewKey !== "token") timer = setTimeout(() => document.hidden || refresh(), pause);
}

addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
