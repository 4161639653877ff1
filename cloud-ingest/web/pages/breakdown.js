import { get, list } from "../api.js";
import { h } from "../dom.js";
import * as format from "../format.js";
import { map } from "../map.js";
import { bar, choice, field, keepFresh, note, panel, perHour, ruleTable, spanOf, table } from "../widgets.js";

/** @param {View} view @returns {Child[]} */
export function breakdown(view) {
  const span = spanOf(view, 86400);
  const [where_tag, where_value] = ["where_tag", "where_value"].map((name) => view.params.get(name));
  /** @type {Promise<Facet[]>} */
  const facets = list("facets", { limit: 1000 });
  const keyOf = (/** @type {Facet} */ { kind, name }) => `${kind}:${name}`;
  const chosen = async () => (await facets).find((facet) => keyOf(facet) === view.params.get("by")) ?? (await facets).at(0);
  // A device's newest list says little; lists are of records.
  const countsRecords = async () => (view.params.get("count") ?? ((await facets).some(({ kind }) => kind === "list") ? "records" : "devices")) === "records";
  /** @param {boolean} records @returns {Promise<Breakdown | undefined>} */
  const load = async (records) => {
    const facet = await chosen();
    return facet && get("breakdown", { [facet.kind === "label" ? "label" : "tag"]: facet.name, records, ...(where_value && { where_tag, where_value }), ...span.params() });
  };
  const nothing = "There is nothing to count by yet. Give gateways or devices labels, or read a text tag.";

  // These controls come too late for the page to give them their focus back.
  const focused = document.activeElement?.id;
  const tools = keepFresh(view, h("div", { className: "row" }), 3600, async () => {
    const [all, facet] = [await facets, await chosen()];
    if (focused) setTimeout(() => document.activeElement === document.body && document.getElementById(focused)?.focus());
    const tags = all.filter(({ kind }) => kind === "tag").map(({ name }) => /** @type {[string, string]} */ ([name, name]));
    return [
      choice(view, "Count", "count", [["devices", "devices"], ["records", "records"]], (await countsRecords()) ? "records" : "devices"),
      choice(view, "by", "by", all.map((one) => [keyOf(one), `${one.name} (${one.kind})`]), facet ? keyOf(facet) : ""),
      choice(view, "where", "where_tag", [["", "(any)"], ...tags], where_tag ?? "", { where_value: null }),
      where_tag && field(view, "is", "where_value", { size: 10 }),
      ((await countsRecords()) || all.some(({ kind }) => kind === "list")) && h("div", { className: "row push" }, span.controls),
    ];
  });

  const groups = panel(view, "The ten largest", { half: true }, async () => {
    const found = await load(await countsRecords());
    if (!found) return note(nothing);
    const rest = found.groups.length > 10 ? ` There are ${found.groups.length < 100 ? found.groups.length : "100 or more"} values.` : "";
    return [
      table(found.groups.slice(0, 10), {
        Value: (group) => group.value,
        "#Count": (group) => format.count(group.count),
        "#Share": (group) => format.percent(group.count / found.total),
        " ": (group) => bar(group.count / found.groups[0].count),
      }, (await countsRecords()) ? "None match. Try a longer span, or no condition." : "No device's newest reading matches."),
      note(`${format.count(found.total)} ${(await countsRecords()) ? "record" : "device"}${found.total === 1 ? "" : "s"} in all.${rest}`),
    ];
  });

  const hourly = panel(view, "Records each hour", { half: true, seconds: 30 }, async () => {
    if (!(await countsRecords())) return note([h("a", { href: view.link({ count: "records" }) }, "Count records"), " to see them hour by hour."]);
    const hours = (await load(true))?.hours.map(({ value, count }) => ({ hour: value, count }));
    return perHour(hours ?? [], span.times(), "None in this span.");
  });

  const places = panel(view, "Where devices are", { half: true }, async () => {
    /** @type {Position[]} */
    const positions = await list("positions", { limit: 2000 });
    if (positions.length === 0) return note("No device reports a position. That takes tags whose names end in lat and lon.");
    return map(positions, ({ gateway, device }) => view.link({ gateway, device }, "live"));
  });

  const together = panel(view, "Which items go together", { half: true, seconds: 30 }, async () => {
    const facet = [await chosen(), ...(await facets)].find((facet) => facet?.kind === "list");
    if (!facet) return note("This takes records that hold a list, such as the items of an order.");
    return ruleTable(await list("associations", { list: facet.name, ...span.params(), support: 0.02, min_baskets: 3, max_items: 3, limit: 20 }), "No items go together often in this span.");
  });

  return [tools, groups, hourly, places, together];
}
