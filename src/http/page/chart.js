// Turns totals into rates, and draws the last minute of them.

import { number } from "./words.js";

/** @typedef {{allowed: number, denied: number, failed?: number, withoutStore?: number}} Counts */
/** @typedef {{at: number, totals: Counts, rates: Required<Counts>[]}} History the last totals, and the rates, oldest first */

const SECONDS = 60;
/** The layers of a bar, from its bottom to its top. */
const STACK = /** @type {const} */ (["allowed", "denied", "failed"]);

/** @param {History | undefined} last @param {Counts} totals @param {number} now @returns {History} */
export function advance(last, totals, now) {
  if (!last) return { at: now, totals, rates: [] };
  const seconds = Math.max((now - last.at) / 1000, 0.001);
  // Totals fall when the server restarts.
  const rate = (/** @type {keyof Counts} */ key) => Math.max((totals[key] ?? 0) - (last.totals[key] ?? 0), 0) / seconds;
  const latest = { allowed: rate("allowed"), denied: rate("denied"), failed: rate("failed"), withoutStore: rate("withoutStore") };
  return { at: now, totals, rates: [...last.rates, latest].slice(-SECONDS) };
}

/** @param {Required<Counts>} rate @param {number} layers */
const height = (rate, layers) => STACK.slice(0, layers).reduce((sum, key) => sum + rate[key], 0);

/** @param {History["rates"]} rates */
export const peakOf = (rates) => Math.max(0, ...rates.map((rate) => height(rate, STACK.length)));

/** Draws one bar for each second. @param {History["rates"]} rates */
export function chart(rates) {
  const make = (/** @type {string} */ tag, /** @type {Record<string, string>} */ attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const peak = peakOf(rates);
  const label = `peak ${number(peak)} calls a second`;
  const svg = make("svg", { viewBox: `0 -1 ${SECONDS} 1`, preserveAspectRatio: "none", role: "img", "aria-label": label });
  STACK.forEach((key, layer) => {
    const bars = rates.map((rate, index) =>
      rate[key] ? `M${SECONDS - rates.length + index} ${-height(rate, layer) / peak}h0.8v${-rate[key] / peak}h-0.8z` : "",
    );
    svg.append(make("path", { class: key, d: bars.join("") }));
  });
  return svg;
}
