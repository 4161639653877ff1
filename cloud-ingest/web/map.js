/** Positions on a grid of latitude and longitude. It needs no tile server. */

const [WIDTH, HEIGHT] = [640, 360];
const KM_IN_A_DEGREE = 111.2;

/** @param {string} name @param {Record<string, string | number>} attributes @param {...(Node | string)} children */
function svg(name, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([key, value]) => element.setAttribute(key, String(value)));
  element.append(...children);
  return element;
}

/** Round numbers within `reach` of `middle`. @param {number} middle @param {number} reach */
function ticks(middle, reach) {
  const power = 10 ** Math.floor(Math.log10(reach / 2.5));
  const step = [1, 2, 5, 10].map((times) => times * power).find((step) => step >= reach / 2.5) ?? power;
  const first = Math.ceil((middle - reach) / step);
  return Array.from({ length: Math.floor((middle + reach) / step) - first + 1 }, (_, index) => Number(((first + index) * step).toPrecision(10)));
}

/** @param {Position[]} positions @param {(position: Position) => string} link */
export function map(positions, link) {
  /** @param {"latitude" | "longitude"} name */
  const extent = (name) => {
    const [least, most] = [Math.min, Math.max].map((pick) => pick(...positions.map((position) => position[name])));
    return { middle: (least + most) / 2, size: most - least };
  };
  const [north, east] = [extent("latitude"), extent("longitude")];
  // A degree of longitude is shorter away from the equator.
  const squeeze = Math.max(0.1, Math.cos((north.middle * Math.PI) / 180));
  const scale = 0.8 * Math.min(HEIGHT / Math.max(north.size, 0.01), WIDTH / Math.max(east.size * squeeze, 0.01));
  const x = (/** @type {number} */ longitude) => WIDTH / 2 + (longitude - east.middle) * squeeze * scale;
  const y = (/** @type {number} */ latitude) => HEIGHT / 2 - (latitude - north.middle) * scale;

  const meridians = ticks(east.middle, WIDTH / 2 / scale / squeeze).flatMap((at) => [
    svg("line", { x1: x(at), x2: x(at), y1: 0, y2: HEIGHT }),
    svg("text", { x: x(at) + 3, y: HEIGHT - 4 }, `${Math.abs(at)}° ${at < 0 ? "W" : "E"}`),
  ]);
  const parallels = ticks(north.middle, HEIGHT / 2 / scale).flatMap((at) => [
    svg("line", { x1: 0, x2: WIDTH, y1: y(at), y2: y(at) }),
    svg("text", { x: 3, y: y(at) - 3 }, `${Math.abs(at)}° ${at < 0 ? "S" : "N"}`),
  ]);
  const dots = positions.map((position) => {
    const [cx, cy] = [x(position.longitude), y(position.latitude)];
    const name = positions.length <= 25 ? [svg("text", { x: cx + 7, y: cy + 4 }, position.device)] : [];
    return svg("a", { href: link(position) }, svg("title", {}, `${position.device}: ${position.latitude}, ${position.longitude}`), svg("circle", { cx, cy, r: 4.5 }), ...name);
  });
  const size = svg("text", { x: WIDTH - 5, y: 14, "text-anchor": "end" }, `${Number(((WIDTH / scale) * KM_IN_A_DEGREE).toPrecision(2))} km across`);
  return svg("svg", { class: "map", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-label": "Where the devices are" }, ...meridians, ...parallels, ...dots, size);
}
