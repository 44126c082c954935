// The shapes of descriptors that matched no rule.

import { element, find, updateRows } from "./dom.js";
import { ask } from "./server.js";
import { causeOf, number, plural } from "./words.js";

/** @typedef {{domain: string, keys: string[], count: number, nearest: string | null, reason: string}} Shape */

export async function loadUnmatched() {
  try {
    /** @type {{shapes: Shape[], unlisted: number}} */
    const { shapes, unlisted } = await ask("GET", "admin/unmatched");
    find("#unlisted").textContent = unlisted ? `The table had no room for ${plural(unlisted, "more descriptor")}.` : "";
    updateRows("#unmatched", shapes, () => shapes.map(shapeRow), "On this replica, no descriptor has missed every rule.");
  } catch (error) {
    updateRows("#unmatched", [], () => [], `Cannot read them: ${causeOf(error)}`);
  }
}

/** @param {Shape} shape */
function shapeRow({ domain, keys, count, nearest, reason }) {
  return element(
    "tr",
    element("td.lead", element("code", keys.join(", ") || "(no keys)"), element("p.quiet", domain)),
    element("td.number", number(count)),
    element("td.lead", nearest ? element("code", nearest) : "none", element("p.quiet", reason)),
  );
}
