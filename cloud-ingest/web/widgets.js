/** The parts that pages are made of. */

import { h, nodes, refresh, sleep } from "./dom.js";
import * as format from "./format.js";

/** @param {Child | Child[]} text */
export const note = (text) => h("p", { className: "note" }, text);

/** @param {"warn" | "bad" | "quiet" | "" | false} tone @param {Child} text */
export const toned = (tone, text) => h("span", { className: tone || "" }, text);

/** @param {Child} text */
export const wrapped = (text) => h("span", { className: "wrap" }, text);

/** @param {number | null} share */
export const completeness = (share) => toned(share != null && share < 0.999 && "warn", format.percent(share));

/**
 * Fills `body` from `load`, and again so many seconds after each answer. It rests while the tab is hidden.
 * @param {View} view @param {HTMLElement} body @param {number} seconds @param {() => Promise<Child | Child[]>} load
 */
export function keepFresh(view, body, seconds, load) {
  body.append(note("Loading…"));
  body.ariaBusy = "true";
  (async () => {
    do {
      const failed = (/** @type {Error} */ error) => h("p", { className: "note bad", role: "alert" }, error.message);
      if (!document.hidden || body.ariaBusy) refresh(body, [...h("div", {}, nodes([await load().catch(failed)])).childNodes]);
      body.ariaBusy = null;
      await sleep(seconds * 1000);
    } while (!view.signal.aborted);
  })();
  return body;
}

/**
 * @param {View} view @param {string} title @param {{seconds?: number, half?: boolean, tools?: Child[]}} options
 * @param {() => Promise<Child | Child[]>} load
 */
export function panel(view, title, { seconds = 5, half = false, tools }, load) {
  const body = keepFresh(view, h("div"), seconds, load);
  return h("section", { className: half ? "half" : "" }, h("h2", {}, title), tools && h("div", { className: "row" }, tools), body);
}

/**
 * A heading that begins with # has its column on the right.
 * @template T @param {T[]} rows @param {Record<string, (row: T) => Child | Child[]>} columns @param {Child | Child[]} empty
 */
export function table(rows, columns, empty) {
  if (rows.length === 0) return note(empty);
  const cells = Object.entries(columns).map(([name, cell]) => ({ name: name.replace(/^#/, ""), cell, className: name.startsWith("#") ? "number" : "" }));
  const head = h("tr", {}, cells.map(({ name, className }) => h("th", { className, scope: "col" }, name)));
  const body = rows.map((row) => h("tr", {}, cells.map(({ cell, className }) => h("td", { className }, cell(row)))));
  return h("div", { className: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

/**
 * One page of a long list, with links to the others. `name` is the parameter that has its offset.
 * @template T @param {View} view @param {string} name @param {Page<T>} page
 * @param {Record<string, (row: T) => Child | Child[]>} columns @param {Child | Child[]} empty
 */
export function paged(view, name, page, columns, empty) {
  const first = view.params.has(name) && h("a", { href: view.link({ [name]: null }) }, "First page");
  const next = page.next_offset != null && h("a", { href: view.link({ [name]: page.next_offset }) }, "Next page");
  return [table(page.items, columns, empty), (first || next) && h("p", { className: "note row" }, first, next)];
}

/** @param {number} share */
export const bar = (share) => h("span", { className: "bar", style: { width: `${share * 100}%` } });

/** @param {View} view @param {string} label @param {string} name @param {[string, string][]} options @param {string} chosen @param {Params} also */
export function choice(view, label, name, options, chosen, also = {}) {
  const select = h("select", { id: name }, options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));
  select.onchange = () => (location.hash = view.link({ ...also, [name]: select.value }));
  return h("label", {}, label, select);
}

/** @param {View} view @param {string} label @param {string} name @param {Record<string, unknown>} props @param {(value: string) => Params} changes */
export function field(view, label, name, props = {}, changes = (value) => ({ [name]: value })) {
  const input = h("input", { id: name, value: view.params.get(name) ?? "", ...props });
  const apply = () => view.signal.aborted || (location.hash = view.link(changes(input.value)));
  let timer = 0;
  input.onchange = () => {
    clearTimeout(timer);
    // Each digit of a time is a change; and a change that a click caused must let that click land first.
    timer = setTimeout(apply, input.type.includes("time") ? 1500 : 200);
  };
  return h("label", {}, label, input);
}

/** @type {[string, string][]} */
const SPANS = [["60", "minute"], ["900", "15 minutes"], ["3600", "hour"], ["28800", "8 hours"], ["86400", "day"], ["604800", "week"], ["2592000", "30 days"], ["31536000", "year"]];

/**
 * The span of a view: the last so many seconds, which moves, or `since` and `until`, which stand.
 * @param {View} view @param {number} usual
 */
export function spanOf(view, usual) {
  const [since, until] = ["since", "until"].map((name) => Date.parse(view.params.get(name) ?? ""));
  const last = Number(view.params.get("last")) || usual;
  const stands = since < until;
  const times = () => (stands ? [since, until] : [Date.now() - last * 1000, Date.now()]);
  /** @param {number[]} span */
  const params = ([since, until] = times()) => ({ since: new Date(Math.max(0, since)).toISOString(), until: new Date(Math.max(1, until)).toISOString() });
  /** @param {string} label @param {number} end */
  const edge = (label, end) => {
    const value = new Date(times()[end] - new Date(times()[end]).getTimezoneOffset() * 60000).toISOString().slice(0, 16);
    return field(view, label, `edge${end}`, { type: "datetime-local", value }, (typed) => (typed ? params(times().map((was, index) => (index === end ? Date.parse(typed) : was))) : {}));
  };
  const isListed = !stands && SPANS.some(([seconds]) => Number(seconds) === last);
  const options = isListed ? SPANS : [/** @type {[string, string]} */ (["", "chosen span"]), ...SPANS];
  const controls = [choice(view, "Last", "last", options, isListed ? String(last) : "", { since: null, until: null }), edge("From", 0), edge("to", 1)];
  // A long span changes slowly, and costs more.
  return { times, params, controls, seconds: stands ? 60 : Math.min(60, Math.max(2, last / 1200)) };
}

/** @param {number[]} span */
export const axis = ([since, until]) => h("div", { className: "axis" }, [since, (since + until) / 2, until].map((time) => h("span", {}, format.time(time))));

/** The place of a stretch of time on a strip. @param {number[]} span @param {number} from @param {number} to */
export function placed([since, until], from, to) {
  const at = (/** @type {number} */ time) => (100 * (Math.min(until, Math.max(since, time)) - since)) / (until - since);
  return { left: `min(${at(from).toFixed(2)}%, 100% - 2px)`, width: `${(at(to) - at(from)).toFixed(2)}%` };
}

/** @param {{hour: string, count: number}[]} hours @param {number[]} span @param {string} empty */
export function perHour(hours, span, empty) {
  if (hours.length === 0) return note(empty);
  const most = Math.max(...hours.map(({ count }) => count));
  const column = (/** @type {typeof hours[0]} */ { hour, count }) =>
    h("span", { title: `${format.time(hour)}: ${count}`, style: { ...placed(span, Date.parse(hour), Date.parse(hour) + 3600000), height: `${(100 * count) / most}%` } });
  return [note(`At most ${format.count(most)} in an hour.`), h("div", { className: "columns", role: "img", "aria-label": "Count for each hour" }, hours.map(column)), axis(span)];
}

/** @param {Rule[]} rules @param {string} empty */
export const ruleTable = (rules, empty) =>
  table(rules, {
    With: (rule) => wrapped(rule.lhs.join(" + ")),
    Comes: (rule) => rule.rhs[0],
    "#Support": (rule) => format.percent(rule.support),
    "#Confidence": (rule) => format.percent(rule.confidence),
    "#Lift": (rule) => rule.lift.toFixed(2),
    "#Conviction": (rule) => rule.conviction?.toFixed(2) ?? "∞",
  }, empty);

/** @param {Series} series */
export const seriesKey = ({ gateway, device, tag }) => JSON.stringify([gateway, device, tag]);

/** @param {View} view @param {Series} series @param {string} text */
export const trendLink = (view, series, text = series.tag) => h("a", { href: view.link({ tag: seriesKey(series) }, "trends") }, text);

/** @param {Reading} reading */
export function shown({ quality, text, value, unit }) {
  if (!quality) return toned("quiet", "no reading");
  return toned(quality !== "good" && "warn", quality === "nan" ? "NaN" : `${text ?? format.number(value)} ${unit ?? ""}`);
}
