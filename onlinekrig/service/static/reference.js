// The OpenAPI document, for reading.

import { get } from "./api.js";
import { badge, el, small, table } from "./dom.js";

const TONES = { get: "good", delete: "bad" };
const api = await get("openapi.json");
const prose = (text = "") => text.split("`").map((part, at) => (at % 2 ? el("code", {}, part) : part));
const joined = (parts, between) => parts.flatMap((part, at) => (at ? [between, part] : [part])).flat();
const rows = (items, columns) => items.length > 0 && el("div.scroll.tall", {}, table(items, columns));

/** A schema in words, with links to the named ones. */
function kind(schema = {}) {
  const name = schema.$ref?.split("/").pop();
  if (name) return [el("a", { href: `#${name}` }, name)];
  if (schema.anyOf) return joined(schema.anyOf.map(kind), " | ");
  if (schema.enum || "const" in schema) return [(schema.enum ?? [schema.const]).map((each) => JSON.stringify(each)).join(" | ")];
  if (schema.items) return ["[", ...kind(schema.items), ", …]"];
  if (typeof schema.additionalProperties === "object") return ["{name: ", ...kind(schema.additionalProperties), "}"];
  return [schema.type ?? "any"];
}

const fields = (heading) => [
  [heading, (field) => [el("code", {}, field.name), small([field.in, field.required && "required"].filter(Boolean).join(", "))]],
  ["Type", (field) => kind(field.schema)],
  ["Default", (field) => JSON.stringify(field.schema.default)],
  ["Meaning", (field) => prose(field.description ?? field.schema.description)],
];
const BODY = [
  ["Body", ([type]) => el("code", {}, type)],
  ["Type", ([, body]) => kind(body.schema)],
  ["Example", ([, { example }]) => example && el("code", {}, typeof example === "string" ? example : JSON.stringify(example))],
];
const ANSWERS = [
  ["Status", ([status]) => status],
  ["Meaning", ([, answer]) => answer.description],
  ["Type", ([, answer]) => Object.keys(answer.content ?? {}).join(", ")],
];

function operation({ method, path, description, parameters = [], requestBody, responses }) {
  const head = [badge(method.toUpperCase(), TONES[method] ?? "warn"), el("code", {}, path)];
  const body = [
    rows(parameters, fields("Parameter")),
    rows(Object.entries(requestBody?.content ?? {}), BODY),
    rows(Object.entries(responses), ANSWERS),
  ];
  const summary = el("summary", {}, head, el("p.quiet", {}, prose(description)));
  return el("details.card", {}, summary, el("div.stack", {}, body));
}

function named([name, { description, properties = {}, required = [] }]) {
  const keys = Object.entries(properties).map(([key, schema]) => ({ name: key, schema, required: required.includes(key) }));
  const about = description && el("p.quiet", {}, prose(description));
  return el("section.card", { id: name }, el("h2", {}, name), about, rows(keys, fields("Key")));
}

const operations = Object.entries(api.paths).flatMap(([path, methods]) =>
  Object.entries(methods).map(([method, described]) => ({ path, method, tag: described.tags?.[0] ?? "other", ...described })),
);
const tags = [...new Set(operations.map((each) => each.tag))];
const title = (tag) => tag[0].toUpperCase() + tag.slice(1);
const token = "Where the service has a token, send `Authorization: Bearer TOKEN`.";
document
  .querySelector("nav")
  .append(el("h2", {}, "API"), ...[...tags, "schemas"].map((tag) => el("a", { href: `#${tag}` }, title(tag))));
document.querySelector("main").replaceChildren(
  el("div", {}, el("h1", {}, "HTTP API ", small(api.info.version)), el("p.quiet", {}, prose(`${api.info.description} ${token}`))),
  ...tags.flatMap((tag) => [el("h2", { id: tag }, title(tag)), ...operations.filter((each) => each.tag === tag).map(operation)]),
  el("h2", { id: "schemas" }, "Schemas"),
  ...Object.entries(api.components.schemas).map(named),
);
document.getElementById(location.hash.slice(1))?.scrollIntoView();
