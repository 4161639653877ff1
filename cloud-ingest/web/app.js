/** Signs in, and draws the page that the URL names. All that a view shows is in its URL. */

import { get, key, withParams } from "./api.js";
import { h, nodes } from "./dom.js";
import { alarms } from "./pages/alarms.js";
import { breakdown } from "./pages/breakdown.js";
import { fleet } from "./pages/fleet.js";
import { live } from "./pages/live.js";
import { overview } from "./pages/overview.js";
import { quality } from "./pages/quality.js";
import { trends } from "./pages/trends.js";

/** @type {[string, string, (view: View) => Child[]][]} */
const PAGES = [
  ["overview", "Overview", overview],
  ["quality", "Data quality", quality],
  ["trends", "Trends", trends],
  ["live", "Live", live],
  ["alarms", "Alarms", alarms],
  ["breakdown", "Breakdown", breakdown],
  ["fleet", "Fleet", fleet],
];

let leaving = new AbortController();
/** @type {Overview | null} */
let who = null;

/** @param {string} trouble */
function signIn(trouble = "") {
  const input = h("input", { type: "password", autocomplete: "current-password", required: true, "aria-label": "API key", placeholder: "gapless_key_…", pattern: "\\s*[!-~]+\\s*" });
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    key.set(input.value);
    draw();
  };
  const help = h("p", { className: "quiet" }, "Sign in with an API key. ", h("code", {}, "cloud-ingest key create --admin"), " prints one.");
  const form = h("form", { className: "sign-in", onsubmit }, h("h1", {}, "Gapless"), help, input, h("button", {}, "Sign in"), trouble && h("p", { className: "bad", role: "alert" }, trouble));
  leaving.abort();
  who = null;
  document.body.replaceChildren(form);
  input.focus();
}

function switchTheme() {
  const isDark = (localStorage.getItem("theme") ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light")) === "dark";
  localStorage.setItem("theme", isDark ? "light" : "dark");
  draw();
}

function signOut() {
  key.set(null);
  draw();
}

async function draw() {
  document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const params = new URLSearchParams(query);
  if (params.has("key")) {
    // After the #, it reached no server. It should not stay in the history either.
    key.set(params.get("key"));
    params.delete("key");
    history.replaceState(null, "", `#/${path}?${params}`);
    who = null;
  }
  if (!key.get()) return signIn();
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  try {
    who ??= /** @type {Overview} */ (await get("overview"));
  } catch (error) {
    return key.get() ? signIn(/** @type {Error} */ (error).message) : undefined;
  }
  if (signal.aborted) return;

  const [name, title, page] = PAGES.find(([name]) => name === path) ?? PAGES[0];
  /** @type {View["link"]} */
  const link = (changes, other) => `#/${other ?? name}?${withParams(changes, new URLSearchParams(other ? "" : params))}`;
  const tabs = PAGES.map(([own, text]) => h("a", { href: `#/${own}`, id: `to-${own}`, "aria-current": own === name && "page" }, text));
  const tools = [h("span", { className: "quiet" }, who.tenant), h("button", { id: "theme", onclick: switchTheme }, "Theme"), h("button", { onclick: signOut }, "Sign out")];
  const brand = h("strong", {}, h("img", { src: "icon.svg", alt: "", width: 20, height: 20 }), "Gapless");
  const focused = document.activeElement?.id;
  document.title = `${title} · Gapless`;
  document.body.replaceChildren(
    h("header", {}, brand, h("nav", {}, tabs), h("div", { className: "row" }, tools)),
    h("main", { "aria-label": title }, nodes(page({ params, signal, admin: who.admin, link }))),
  );
  if (focused) document.getElementById(focused)?.focus();
}

addEventListener("hashchange", draw);
addEventListener("signed-out", () => signIn("That key is not known, or has been revoked."));
draw();
