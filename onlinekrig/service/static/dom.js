// Building elements. Strings only ever become text nodes, so users' text cannot become markup.

/** `tag` may carry classes, as in "p.quiet". `properties` are set on the element. */
export function el(tag, properties = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = Object.assign(document.createElement(name), properties);
  if (classes.length) node.classList.add(...classes);
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

const shown = new WeakMap();

/** Rebuild only when `data` has changed, so that focus and selected text survive polling. */
export function fill(node, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(node) === key) return;
  shown.set(node, key);
  node.replaceChildren(...[build(data)].flat(Infinity).filter(Boolean));
}

export const badge = (text, tone) => el(tone ? `span.badge.${tone}` : "span.badge", {}, text);
export const small = (text) => text && el("small", {}, text);
export const card = (title, aside, ...body) => el("section.card", {}, el("h2", {}, title, small(aside)), ...body);

/** `columns` are [heading, row => content, whether it is a number]. */
export function table(rows, columns, empty) {
  if (!rows.length) return el("p.empty", {}, empty);
  const line = (tag, content) =>
    el("tr", {}, columns.map((column) => el(column[2] ? `${tag}.number` : tag, {}, content(column))));
  const body = rows.map((row) => line("td", ([, cell]) => cell(row)));
  return el("table", {}, el("thead", {}, line("th", ([heading]) => heading)), el("tbody", {}, body));
}

export function number(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e10)) return value.toExponential(digits - 1).replace(/\.?0+e/, "e");
  const options = size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return (value || 0).toLocaleString("en", options);
}

/** Text with its long decimals cut to three digits. */
export const rounded = (text) => text?.replace(/\b\d+\.\d{3,}(?![\d\w])/g, (each) => +(+each).toPrecision(3));

/** Seconds since 1970 as "2025-01-31 12:00:00", in UTC. */
export function moment(seconds) {
  const date = new Date(seconds * 1000);
  return Number.isNaN(+date) ? "–" : date.toISOString().slice(0, 19).replace("T", " ");
}

/** A length of time in its largest unit, as in "3 min". */
export function lasting(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.max(Math.floor(seconds / size), 0).toLocaleString("en")} ${unit}`;
}

export const sentence = (text) => text[0].toUpperCase() + text.slice(1);
export const withUnit = (text, unit) => (unit && text !== "–" ? `${text}${unit === "°" ? "" : " "}${unit}` : text);
export const titled = (name, unit) => (unit ? `${name} (${unit})` : name);
export const SIGNS = { "-1": "<", 1: ">" }; // before a reading that is a limit

/** A place or a time, from the factors by name as the service writes them. */
export function placeText(at, units) {
  const text = (value) =>
    typeof value === "number" ? number(value, 6) : String(value).replace(/^(\d{4}-\d\d-\d\d)T([\d:]{8}).*Z$/, "$1 $2");
  return Object.entries(at).map(([name, value]) => `${name} ${withUnit(text(value), unitOf(units, name))}`).join(", ");
}

export const unitOf = (units, name) => (Object.hasOwn(units, name) ? units[name] : undefined);

export const figures = (facts) =>
  Object.entries(facts).map(([term, value]) => el("div", {}, el("dt", {}, term), el("dd", {}, value)));

/** `options` are [number, text]. */
export function select(label, options, chosen, choose) {
  const items = options.map(([value, text]) => el("option", { value, selected: value === chosen }, text));
  const input = el("select", { ariaLabel: label, onchange: () => choose(Number(input.value)) }, items);
  return el("div.control", {}, el("label", {}, el("span", {}, label), input));
}

export const estimate = (mean, std, unit) => withUnit(number(mean) + (Number.isFinite(std) ? ` ± ${number(std, 2)}` : ""), unit);
