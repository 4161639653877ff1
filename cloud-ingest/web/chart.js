/** Lines with a band from each stretch's min to its max, so that no spike is lost, and gaps with their reasons. */

/** Blues and purples: amber and red mean trouble here. */
export const COLOURS = ["#3f7fc1", "#2a9d8f", "#8d6bc9", "#7d8a97", "#c15fa8", "#5fb4d9", "#7a9a3a", "#4b55c4"];

/** @typedef {{trend: Trend, gaps: Gap[], unit: string, colour: string}} Line */

/** A variable of the style sheet, as a colour that a canvas takes. @param {HTMLElement} element @param {string} name */
function colourOf(element, name) {
  element.style.color = `var(--${name})`;
  const colour = getComputedStyle(element).color;
  element.style.color = "";
  return colour;
}

/** Times, means, mins and maxes. A null breaks the line. @param {Line} line @returns {import("uplot").AlignedData} */
function columnsOf({ trend, gaps }) {
  const points = [...trend.points];
  for (const gap of gaps) {
    const [since, until] = [Date.parse(gap.since) / 1000, Date.parse(gap.until) / 1000];
    if (until - since >= trend.step_seconds && !points.some((point) => point.time === since)) {
      points.push({ time: since, count: 0, bad: 0, min: null, max: null, mean: null, last: null });
    }
  }
  points.sort((a, b) => a.time - b.time);
  return [points.map((point) => point.time), points.map((point) => point.mean), points.map((point) => point.min), points.map((point) => point.max)];
}

/** @param {import("uplot")} plot @param {Gap[]} gaps @param {string} colour */
function shade(plot, gaps, colour) {
  const { ctx, bbox } = plot;
  const x = (/** @type {string} */ time) => Math.min(bbox.left + bbox.width, Math.max(bbox.left, plot.valToPos(Date.parse(time) / 1000, "x", true)));
  ctx.save();
  Object.assign(ctx, { fillStyle: colour, font: `${12 * devicePixelRatio}px system-ui`, textAlign: "left", textBaseline: "top" });
  for (const gap of new Map(gaps.map((gap) => [gap.since + gap.until, gap])).values()) {
    const [left, width] = [x(gap.since), Math.max(1, x(gap.until) - x(gap.since))];
    ctx.globalAlpha = 0.14;
    ctx.fillRect(left, bbox.top, width, bbox.height);
    ctx.globalAlpha = 1;
    if (ctx.measureText(gap.reason).width + 8 < width) ctx.fillText(gap.reason, left + 4, bbox.top + 4);
  }
  ctx.restore();
}

/**
 * Times are milliseconds. Each unit has an axis of its own.
 * @param {HTMLElement} host @param {Line[]} lines @param {number[]} span
 * @param {{zoom: (span: number[]) => void, hover: (time: number | null) => void}} on
 */
export function chart(host, lines, [since, until], on) {
  const [quiet, line, bad] = ["quiet", "line", "bad"].map((name) => colourOf(host, name));
  const look = { stroke: quiet, grid: { stroke: line, width: 1 }, ticks: { show: false }, font: "12px system-ui" };
  const units = [...new Set(lines.map(({ unit }) => unit))];
  const data = lines.length === 1 ? columnsOf(lines[0]) : uPlot.join(lines.map(columnsOf));
  const series = lines.flatMap(({ unit, colour, trend }) => {
    const edge = { scale: `y${unit}`, stroke: `${colour}66`, width: 1, points: { show: false } };
    return [{ scale: `y${unit}`, stroke: colour, width: 1.5, points: { show: trend.points.length < 80, size: 4, fill: colour } }, edge, edge];
  });
  return new uPlot({
    width: host.clientWidth,
    height: 380,
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { x: true, setScale: false } },
    scales: { x: { range: [since / 1000, until / 1000] } },
    series: [{}, ...series],
    bands: lines.map(({ colour }, index) => ({ series: [3 * index + 3, 3 * index + 2], fill: `${colour}33` })),
    axes: [
      { ...look, space: 90, values: [[86400 * 28, "{YYYY}-{MM}"], [86400, "{MM}-{DD}"], [60, "{HH}:{mm}"], [1, "{HH}:{mm}:{ss}"], [0.001, "{mm}:{ss}.{fff}"]] },
      ...units.slice(0, 4).map((unit, index) => ({ ...look, scale: `y${unit}`, side: index % 2 ? 1 : 3, size: 56, label: unit || undefined, labelSize: 16, labelFont: look.font, grid: { ...look.grid, show: index === 0 } })),
    ],
    hooks: {
      drawClear: [(plot) => shade(plot, lines.flatMap(({ gaps }) => gaps), bad)],
      setCursor: [(plot) => on.hover((plot.cursor.left ?? -1) < 0 ? null : plot.posToVal(plot.cursor.left ?? 0, "x") * 1000)],
      setSelect: [(plot) => plot.select.width > 3 && on.zoom([0, plot.select.width].map((more) => plot.posToVal(plot.select.left + more, "x") * 1000))],
    },
  }, data, host);
}
