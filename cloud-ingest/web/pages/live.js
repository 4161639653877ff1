import { stream } from "../api.js";
import { h, refresh, sleep } from "../dom.js";
import * as format from "../format.js";
import { choice, field, note, seriesKey, shown, table, toned, trendLink } from "../widgets.js";

/** As many as the stream has. */
const MOST = 500;

/** @param {View} view @returns {Child[]} */
export function live(view) {
  const [gateway, device, search, abnormal] = ["gateway", "device", "search", "abnormal"].map((name) => view.params.get(name));
  const [body, state] = [h("div", { ariaBusy: "true" }), h("span", { className: "quiet push", role: "status" })];
  /** @type {Map<string, Reading>} */
  const readings = new Map();
  let isPaused = false;
  const draw = () => {
    const rows = [...readings].sort().map(([, reading]) => reading);
    const all = table(rows, {
      Tag: (row) => (row.text == null ? trendLink(view, row) : row.tag),
      Device: (row) => row.device,
      Gateway: (row) => toned("quiet", row.gateway),
      "#Value": shown,
      Quality: (row) => toned(row.quality === "good" ? "quiet" : "warn", row.quality),
      "#Time": (row) => format.time(row.time, true),
    }, abnormal ? "All newest readings are good." : "No tag matches. Try fewer words, or see the Overview for devices.");
    refresh(body, rows.length < MOST ? [all] : [all, note(`These are the first ${MOST} tags. Search to see others.`)]);
    body.ariaBusy = null;
  };
  const pause = h("button", { id: "pause", ariaPressed: "false" }, "Pause");
  pause.onclick = () => {
    isPaused = !isPaused;
    Object.assign(pause, { textContent: isPaused ? "Resume" : "Pause", ariaPressed: String(isPaused) });
  };
  /** @param {Reading[]} fresh */
  const take = (fresh) => {
    // The stream does not say when a tag is good again, so this view keeps what was abnormal since it opened.
    fresh.forEach((reading) => (readings.size < MOST || readings.has(seriesKey(reading))) && readings.set(seriesKey(reading), reading));
    state.textContent = isPaused ? "Paused" : "Live";
    if (!isPaused) draw();
  };
  (async () => {
    while (!view.signal.aborted) {
      const why = await stream("live", { gateway, device, search, abnormal }, view.signal, take).catch((/** @type {Error} */ error) => error.message);
      state.replaceChildren(toned("bad", `${why ?? "The stream has ended."} Trying again…`));
      await sleep(2000);
    }
  })();

  const tools = [
    field(view, "Search", "search", { type: "search", placeholder: "press temp" }),
    choice(view, "Show", "abnormal", [["", "each tag's newest reading"], ["true", "the last that was not good"]], abnormal ?? ""),
    pause,
    (gateway || device) && h("a", { href: view.link({ gateway: null, device: null }) }, `Only ${device ?? gateway}: show all`),
    state,
  ];
  return [h("section", {}, h("div", { className: "row" }, tools), body)];
}
