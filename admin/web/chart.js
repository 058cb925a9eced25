/** Line charts and meters, as SVG that stretches to its box. */

import { h } from "./dom.js";
import { duration } from "./format.js";
import { live } from "./live.js";

/**
 * @typedef {import("./live.js").Sample} Sample
 * @typedef {{tone: string, value: (sample: Sample) => number | undefined, fill?: boolean}} Series
 */

const MIN_SECONDS = 20;

/**
 * A round number a little above `value`, whose half is round too.
 * @param {number} value
 * @param {number} unit
 */
function ceiling(value, unit) {
  const wanted = (value * 1.08) / unit || 1;
  const magnitude = 10 ** Math.floor(Math.log10(wanted));
  const step = [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8].find((it) => it * magnitude >= wanted) ?? 10;
  return step * magnitude * unit;
}

/**
 * @param {{title: string, headline: string, note: string, series: Series[], limits?: number[],
 *   format: (value: number) => string, unit?: number}} chart
 * @returns {HTMLElement}
 */
export function chart({ title, headline, note, series, limits = [], format, unit = 1 }) {
  const samples = live.history;
  const end = samples.at(-1)?.time ?? 0;
  const span = Math.max(MIN_SECONDS, end - (samples[0]?.time ?? end));
  const peaks = series.map(({ value }) => Math.max(0, ...samples.map((it) => value(it) ?? 0)));
  const top = ceiling(Math.max(0, ...peaks, ...limits), unit);
  /** @param {number} value */
  const y = (value) => (100 - (100 * value) / top).toFixed(2);
  /** @type {(spec: string, value: number) => HTMLElement} */
  const level = (spec, value) => h(spec, { x1: 0, x2: 100, y1: y(value), y2: y(value) });

  const lines = series.map(({ tone, value, fill }) => {
    const points = samples.flatMap((sample) => {
      const height = value(sample);
      const x = (100 - (100 * (end - sample.time)) / span).toFixed(2);
      return height === undefined ? [] : [[x, y(height)]];
    });
    if (!points.length) return null;
    const d = `M${points.join("L")}`;
    const area = fill && h(`path.area.${tone}`, { d: `${d}V100H${points[0][0]}Z` });
    return [area, h(`path.line.${tone}`, { d })];
  });
  const frame = { viewBox: "0 0 100 100", preserveAspectRatio: "none" };
  return h("section.card.chart", { key: title },
    h("h2", {}, title),
    h("p.headline", {}, h("strong", {}, headline), h("span", {}, note)),
    h("div.plot", { role: "img", "aria-label": `${title}: ${headline} ${note}` },
      h("div.scale", {}, [top, top / 2, 0].map((mark) => h("span", {}, mark ? format(mark) : "0"))),
      h("svg", frame,
        [top, top / 2, 0].map((mark) => level("line.rule", mark)),
        lines,
        limits.map((limit) => level("line.limit", limit))),
      h("div.times", {}, h("span", {}, `${duration(span)} ago`), h("span", {}, "now"))));
}

/**
 * A bar for `value`, with a mark at each limit.
 * @param {number} value
 * @param {number} top
 * @param {number[]} limits
 * @returns {HTMLElement}
 */
export function meter(value, top, limits) {
  /** @param {number} amount */
  const x = (amount) => `${Math.min(100, (100 * amount) / top).toFixed(1)}%`;
  const tone = limits.some((limit) => value > limit) ? "bad" : "accent";
  const middle = { x1: 0, y1: "50%", y2: "50%" };
  return h("svg.meter", { "aria-hidden": "true" },
    h("line.track", { ...middle, x2: "100%" }),
    h(`line.bar.${tone}`, { ...middle, x2: x(value) }),
    limits.map((limit) => h("line.limit", { x1: x(limit), x2: x(limit), y1: 0, y2: "100%" })));
}
