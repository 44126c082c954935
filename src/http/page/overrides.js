// The overrides in force.

import { onChange, propose } from "./change.js";
import { button, element, find, setText, updateRows } from "./dom.js";
import { ask, withMasks } from "./server.js";
import { allowance, causeOf, number, partOf, roughly } from "./words.js";

/** @typedef {import("./server.js").Scope} Scope */
/** @typedef {Scope & {id: string, amount?: number, factor?: number, expires_at: string, reason: string, created_by: string, created_at: string}} Override */
/** @typedef {Override & {shown: {entries: string, rule: string}}} Row */

const MAX_ROWS = 100;

/** @type {Row[]} */
let rows = [];
let count = 0;
/** Why the list may be out of date. */
let failure = "Reading them…";

export async function loadOverrides() {
  try {
    /** @type {Override[]} */
    const all = await ask("GET", "admin/overrides");
    all.sort((one, other) => Date.parse(other.created_at) - Date.parse(one.created_at));
    rows = await withMasks(all.slice(0, MAX_ROWS));
    count = all.length;
    failure = "";
  } catch (error) {
    failure = `Cannot read the overrides: ${causeOf(error)}`;
  }
}

/** @param {number} now the server's time, by which they end */
export function showOverrides(now) {
  const left = (/** @type {Row} */ row) => (Date.parse(row.expires_at) - now) / 1000;
  const live = rows.filter((row) => left(row) > 0);
  find("#override-count").textContent = failure ? "" : partOf(live.length, count - (rows.length - live.length));
  setText("#override-error", failure);
  updateRows("#overrides", live, () => live.map(overrideRow), failure ? "Unknown." : "No override is in force.");
  // The times are updated in place, since a new row would take the focus from its button.
  document.querySelectorAll("#overrides time").forEach((time, index) => (time.textContent = roughly(left(live[index]))));
}

/** @param {Row} row */
function overrideRow({ id, shown, domain, amount, factor, reason, created_by: who }) {
  const within = [domain && `in ${domain}`, shown.rule && `under ${shown.rule}`].filter(Boolean).join(" ") || "under every rule";
  const change = (amount ?? factor) === 0 ? element("span.badge.bad", "blocked") : amount ? number(amount) : `× ${factor}`;
  const end = async (/** @type {(name: string) => string} */ field) => {
    await ask("DELETE", `admin/overrides/${encodeURIComponent(id)}`, { reason: field("reason") });
    return { done: `Ended the override of ${shown.entries}. The usage is kept.` };
  };
  return element(
    "tr",
    element("td.lead", element("code", shown.entries), element("p.quiet", within)),
    element("td", change),
    element("td", element("time")),
    element("td.lead", reason, element("p.quiet", `${id}, by ${who}`)),
    element("td.actions", button("End", () => propose({ verb: "End", subject: `The override of ${shown.entries} ${within}`, make: end }))),
  );
}

/** @param {Override} override */
export const lifetime = (override) => roughly((Date.parse(override.expires_at) - Date.parse(override.created_at)) / 1000);

/**
 * Sets an override, and gives the server's answer.
 * @param {Scope} scope @param {number} amount @param {(name: string) => string} field
 */
export async function putOverride(scope, amount, field) {
  // The new override replaces any for the same scope, which would otherwise come back when this ends.
  const key = (/** @type {Scope} */ { entries, domain, rule }) => JSON.stringify([Object.entries(entries).sort(), domain, rule]);
  /** @type {Override[]} */
  const all = await ask("GET", "admin/overrides");
  const fresh = Array.from(crypto.getRandomValues(new Uint8Array(6)), (byte) => byte.toString(16).padStart(2, "0")).join("");
  const id = all.find((one) => key(one) === key(scope))?.id ?? fresh;
  const body = { ...scope, amount, ttl: field("ttl"), reason: field("reason") };
  return ask("PUT", `admin/overrides/${encodeURIComponent(id)}`, body);
}

/** @param {Scope} scope @param {string} subject @param {(name: string) => string} field */
export async function setOverride(scope, subject, field) {
  const set = await putOverride(scope, Number(field("amount")), field);
  const [change] = set.changes;
  return { done: `${subject} is at ${allowance(change.to, change)} for ${lifetime(set)}, in place of ${allowance(change.from, change)}.`, warning: set.warning };
}

onChange(loadOverrides);
