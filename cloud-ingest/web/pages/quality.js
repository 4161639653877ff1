import { get, list } from "../api.js";
import { h } from "../dom.js";
import * as format from "../format.js";
import { axis, note, paged, panel, placed, spanOf, table, toned, trendLink, wrapped } from "../widgets.js";

/** Data that will still come is less of a worry than data that will not. @param {Gap} gap */
export const toneOf = (gap) => (["not yet delivered", "agent stopped", "beyond retention"].includes(gap.reason) ? "warn" : "bad");

/** @param {View} view @returns {Child[]} */
export function quality(view) {
  const [gateway, device] = [view.params.get("gateway"), view.params.get("device")];
  const span = spanOf(view, 3600);
  const within = () => ({ gateway, device, ...span.params() });
  /** @param {string} text @param {Params} scope */
  const step = (text, scope) => h("a", { href: view.link({ gateway: null, device: null, ...scope }) }, text);
  const trail = [step("All gateways", {}), gateway && ["›", step(gateway, { gateway })], device && ["›", step(device, { gateway, device })]].flat();

  /** @param {number} value */
  const counted = (value) => toned(value > 0 ? "warn" : "quiet", format.count(value));
  /** @type {Record<string, (row: NanCounts) => Child>} */
  const counts = {
    "#NaN, minute": (row) => counted(row.nan_last_minute),
    "#hour": (row) => counted(row.nan_last_hour),
    "#Invalid, minute": (row) => counted(row.invalid_last_minute),
    "#hour ": (row) => counted(row.invalid_last_hour),
  };
  const by = device ? "tag" : gateway ? "device" : "gateway";
  const levels = panel(view, `NaN and invalid readings by ${by}`, { seconds: 1, half: true }, async () => {
    /** @type {NanCounts[]} */
    const rows = await list("nan", { gateway, device, by, limit: 5000 });
    const sum = (/** @type {keyof NanCounts} */ name) => format.count(rows.reduce((all, row) => all + Number(row[name]), 0));
    const name = (/** @type {NanCounts} */ row) => (device ? trendLink(view, row) : step(row[by], { gateway: row.gateway, device: row.device }));
    const all = `In all, ${sum("nan_last_minute")} NaN in the last minute and ${sum("nan_last_hour")} in the last 60 whole minutes.`;
    return [table(rows.slice(0, 200), { Name: name, ...counts }, "No tags yet. They appear with their device's first scan."), rows.length > 0 && note(all)];
  });

  const worst = panel(view, "Worst tags", { seconds: 2, half: true }, async () => {
    /** @type {NanCounts[]} */
    const rows = await list("nan", { gateway, device, limit: 10 });
    const bad = rows.filter((row) => row.nan_last_minute + row.invalid_last_minute + row.nan_last_hour + row.invalid_last_hour > 0);
    return table(bad, { Tag: (row) => trendLink(view, row, `${row.device} / ${row.tag}`), ...counts }, "No NaN or invalid reading in the last hour.");
  });

  const heat = panel(view, "NaN and invalid share, by minute", { seconds: Math.max(10, span.seconds) }, async () => {
    /** @type {HeatMap} */
    const map = await get("heat-map", within());
    if (map.rows.length === 0) return note("None in this span. A minute appears when it ends.");
    const at = (/** @type {number} */ column) => Date.parse(map.since) + column * map.column_seconds * 1000;
    const whole = [at(0), at(map.columns)];
    const cell = (/** @type {number[]} */ [column, bad, all]) =>
      h("span", { className: "warn", title: `${format.time(at(column))}: ${bad} of ${all}`, style: { ...placed(whole, at(column), at(column + 1)), opacity: String(0.25 + 0.75 * Math.sqrt(bad / all)) } });
    const rows = map.rows.flatMap((row) => [trendLink(view, row, `${row.device} / ${row.tag}`), h("div", { className: "strip" }, row.cells.map(cell))]);
    return h("div", { className: "strips" }, rows, h("span"), axis(whole));
  });

  const ledger = panel(view, "The ledger: what is missing, and why", { seconds: span.seconds }, async () => {
    const times = span.times();
    /** @type {Page<Gap>} */
    const gaps = await get("gaps", { ...within(), offset: view.params.get("gaps") });
    /** @type {Map<string, Gap[]>} */
    const devices = new Map();
    gaps.items.forEach((gap) => devices.set(`${gap.gateway}\n${gap.device}`, [...(devices.get(`${gap.gateway}\n${gap.device}`) ?? []), gap]));
    const mark = (/** @type {Gap} */ gap) =>
      h("span", { className: toneOf(gap), title: `${gap.reason}, ${format.lasted(gap.since, gap.until)}`, style: { ...placed(times, Date.parse(gap.since), Date.parse(gap.until)), top: gap.tag ? "60%" : "0" } });
    const strips = [...devices].sort().flatMap(([, own]) => [step(own[0].device, { gateway: own[0].gateway, device: own[0].device }), h("div", { className: "strip" }, own.map(mark))]);
    return [
      strips.length > 0 && h("div", { className: "strips" }, strips, h("span"), axis(times)),
      ...paged(view, "gaps", gaps, {
        From: (gap) => format.time(gap.since, true),
        "#For": (gap) => format.lasted(gap.since, gap.until),
        Device: (gap) => `${gap.device}${gap.tag ? ` / ${gap.tag}` : ""}`,
        "#Readings": (gap) => format.count(gap.readings),
        Reason: (gap) => toned(toneOf(gap), gap.reason),
        Detail: (gap) => wrapped(toned("quiet", gap.detail)),
      }, "Nothing is missing in this span."),
    ];
  });

  const quarantine = panel(view, "Quarantine", { seconds: span.seconds }, async () =>
    paged(view, "quarantine", /** @type {Page<Quarantined>} */ (await get("quarantine", { ...within(), limit: 20, offset: view.params.get("quarantine") })), {
      Time: (row) => format.time(row.time),
      Device: (row) => row.device ?? row.gateway,
      Reason: (row) => wrapped(row.reason),
      Payload: (row) => wrapped(h("code", { title: row.payload }, row.payload.slice(0, 160))),
    }, "Nothing was turned away in this span."));

  return [h("div", { className: "row" }, trail, h("div", { className: "row push" }, span.controls)), levels, worst, heat, ledger, quarantine];
}
