// The shapes of descriptors that met no rule.

import { element, updateRows } from "./dom.js";
import { ask } from "./server.js";
import { causeOf, number } from "./words.js";

/** @typedef {{domain: string, keys: string[], count: number, nearest: string | null}} Shape */

export async function loadUnmatched() {
  try {
    /** @type {{shapes: Shape[]}} */
    const { shapes } = await ask("GET", "admin/unmatched");
    updateRows("#unmatched", shapes, () => shapes.map(shapeRow), "No descriptor has missed every rule.");
  } catch (error) {
    updateRows("#unmatched", [], () => [], `Cannot read them: ${causeOf(error)}`);
  }
}

/** @param {Shape} shape */
function shapeRow({ domain, keys, count, nearest }) {
  return element(
    "tr",
    element("td.lead", element("code", keys.join(", ") || "(no keys)"), element("p.quiet", domain)),
    element("td.number", number(count)),
    element("td", nearest ? element("code", nearest) : "none"),
  );
}
