// Messages that could not be used, and readings that were set aside.

import { get } from "./api.js";
import { el, fill, table } from "./dom.js";

const SHOWN = 100;
const COLUMNS = [
  ["Source", (row) => row.source],
  ["Model", (row) => row.model ?? "–"],
  ["Reason", (row) => row.reason],
  ["Message", (row) => el("code", {}, row.payload.length > 300 ? `${row.payload.slice(0, 300)}…` : row.payload)],
];
let latest = [];

export const service = {
  id: "service",
  title: "Service",
  async list() {
    // Payloads can be large, so the list is fetched only when its head has changed.
    const [head] = await get("v1/rejected?limit=1");
    if (head?.number !== latest[0]?.number) latest = await get(`v1/rejected?limit=${SHOWN}`);
    const detail = latest.length ? `${latest.length}${latest.length === SHOWN ? " or more" : ""} kept` : "none";
    return [{ name: "rejected", label: "Rejected messages", detail }];
  },
  open() {
    const rows = el("div.scroll.tall");
    const about = `The latest ${SHOWN} messages that could not be used, and readings that a model set aside, newest first.`;
    const title = el("div", {}, el("h1", {}, "Rejected messages"), el("p.quiet", {}, about));
    return {
      node: el("div.stack", {}, title, el("section.card", {}, rows)),
      update: () => fill(rows, latest, () => table(latest, COLUMNS, "No message has been rejected.")),
    };
  },
};
