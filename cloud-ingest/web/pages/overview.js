import { get, list } from "../api.js";
import { h } from "../dom.js";
import * as format from "../format.js";
import { completeness, keepFresh, paged, panel, table, toned } from "../widgets.js";
import { openAlarms } from "./alarms.js";
import { NO_GATEWAYS, stateOf } from "./fleet.js";

/** @param {View} view @returns {Child[]} */
export function overview(view) {
  /** @param {string} page @param {string} label @param {Child} value */
  const tile = (page, label, value) => h("a", { href: `#/${page}` }, h("section", {}, toned("quiet", label), h("b", {}, value)));
  /** @param {number} up @param {number} all */
  const share = (up, all) => toned(up < all && "bad", `${up} of ${all}`);
  const tiles = keepFresh(view, h("div", { className: "tiles" }), 1, async () => {
    /** @type {Overview} */
    const all = await get("overview");
    return [
      tile("fleet", "Gateways online", share(all.gateways_online, all.gateways)),
      tile("live", "Devices up", share(all.devices_up, all.devices)),
      tile("live", "Readings a second", format.count(all.readings_per_second)),
      tile("trends", "Stored", format.count(all.readings_stored)),
      tile("quality", "Complete, 24 h", completeness(all.completeness)),
      tile("live", "PLC to database", format.span(all.delay_seconds)),
      tile("alarms", "Open alarms", toned(all.open_alarms > 0 && "bad", all.open_alarms)),
    ];
  });

  const devices = panel(view, "Devices", { seconds: 2 }, async () =>
    paged(view, "offset", /** @type {Page<Device>} */ (await get("devices", { offset: view.params.get("offset") })), {
      Device: ({ gateway, device }) => h("a", { href: view.link({ gateway, device }, "live") }, device),
      Gateway: (row) => row.gateway,
      State: ({ gateway, device, trouble }) => (trouble ? h("a", { className: "bad", href: view.link({ gateway, device }, "quality") }, trouble) : toned("quiet", "no gap")),
      Labels: (row) => toned("quiet", format.labels(row.labels)),
      "#Tags": (row) => format.count(row.tags),
      "#Last reading": (row) => format.time(row.last_reading),
      "#Complete, 24 h": (row) => completeness(row.completeness),
    }, "No device has been read yet. Give a gateway a [[device]], in its own file or with cloud-ingest fleet apply."));

  const gateways = panel(view, "Gateways", { seconds: 2 }, async () =>
    table(/** @type {Gateway[]} */ (await list("gateways", { limit: 20 })), {
      Gateway: (row) => h("a", { href: "#/fleet" }, row.name),
      State: stateOf,
      "#Devices up": (row) => share(row.online ? (row.devices_up ?? 0) : 0, row.devices ?? 0),
      "#Backlog": (row) => format.bytes(row.backlog_bytes),
      "#Last heard": (row) => format.time(row.last_seen),
    }, NO_GATEWAYS));

  return [tiles, openAlarms(view), devices, gateways];
}
