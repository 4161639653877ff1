/** Numbers and times as an engineer reads them. Times are in the browser's zone. */

const NONE = "–";

/** @param {number | null | undefined} value */
export const count = (value) => value?.toLocaleString(undefined, { maximumFractionDigits: 0 }) ?? NONE;

/** @param {number | null | undefined} value */
export const number = (value) => (value == null ? NONE : String(Number.isInteger(value) ? value : Number(value.toPrecision(7))));

/** Rounded down, so that 100 % means all. @param {number | null} share */
export const percent = (share) => (share == null ? NONE : `${(Math.floor(share * 1e4 + 1e-9) / 100).toFixed(2)} %`);

/** @param {number | null} size */
export const bytes = (size) => (size == null ? NONE : size < 1e6 ? `${Math.ceil(size / 1e3)} kB` : `${(size / 1e6).toFixed(1)} MB`);

/** @param {number | null} seconds */
export function span(seconds) {
  if (seconds == null) return NONE;
  const size = Math.abs(seconds);
  if (size < 1) return `${Math.round(seconds * 1000) + 0} ms`;
  const [unit, name] = size < 120 ? [1, "s"] : size < 7200 ? [60, "min"] : size < 172800 ? [3600, "h"] : [86400, "days"];
  return `${(seconds / unit).toFixed(1)} ${name}`;
}

/** With the date only if it is not today. @param {string | number | null} when @param {boolean} precise */
export function time(when, precise = false) {
  if (when == null) return NONE;
  const date = new Date(when);
  const local = new Date(date.getTime() - date.getTimezoneOffset() * 60000).toISOString().replace("T", " ");
  return local.slice(date.toDateString() === new Date().toDateString() ? 11 : 0, precise ? 23 : 19);
}

/** @param {string} since @param {string | null} until */
export const lasted = (since, until) => span(((until ? Date.parse(until) : Date.now()) - Date.parse(since)) / 1000);

/** @param {Record<string, string>} labels */
export const labels = (labels) => Object.entries(labels).map(([name, value]) => `${name}=${value}`).join(", ");
