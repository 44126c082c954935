// Draws the last 15 minutes of calls, which the server keeps.

import { rate } from "./words.js";

/** @typedef {{allowed: number[], denied: number[], failed?: number[], withoutStore?: number[]}} History calls a second, oldest first */

export const SECONDS = 15 * 60;
export const SECONDS_PER_BAR = 5;
export const SECONDS_PER_RULE_BAR = 15;
/** The layers of a bar, from its bottom to its top. */
const STACK = /** @type {const} */ (["allowed", "denied", "failed"]);

/** @param {History} history @param {number} index @param {number} layers */
const height = (history, index, layers) => STACK.slice(0, layers).reduce((sum, key) => sum + (history[key]?.[index] ?? 0), 0);

/** @param {History} history */
export const peakOf = (history) => Math.max(0, ...history.allowed.map((_, index) => height(history, index, STACK.length)));

/** @param {History} history @param {number} secondsPerBar */
export function chart(history, secondsPerBar) {
  const make = (/** @type {string} */ tag, /** @type {Record<string, string>} */ attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const peak = peakOf(history);
  const width = SECONDS / secondsPerBar;
  const label = `peak ${rate(peak)} calls a second`;
  const svg = make("svg", { viewBox: `0 -1 ${width} 1`, preserveAspectRatio: "none", role: "img", "aria-label": label });
  STACK.forEach((key, layer) => {
    const values = history[key] ?? [];
    const bars = values.map((value, index) =>
      value ? `M${width - values.length + index} ${-height(history, index, layer) / peak}h0.8v${-value / peak}h-0.8z` : "",
    );
    svg.append(make("path", { class: key, d: bars.join("") }));
  });
  return svg;
}
