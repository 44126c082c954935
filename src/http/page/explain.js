// The form that explains a request.

import { element, find, onSubmit } from "./dom.js";
import { ask } from "./server.js";
import { causeOf, number } from "./words.js";

/**
 * @typedef {{
 *   descriptors: {domain: string, entries: {key: string, value: string}[], reaches: string[], reason: string | null, notes: string[]}[],
 *   rules: {domain: string, rule: string, limit: string, applies: boolean, reason: string | null, notes: string[]}[],
 *   more_rules: number,
 *   notes: string[],
 * }} Explanation
 */

/** @param {Explanation} explanation */
function explanationParts({ descriptors, rules, more_rules: more, notes }) {
  const item = (/** @type {string} */ code, /** @type {(string | null)[]} */ lines) =>
    element("li", element("code", code), ...lines.flatMap((line) => (line ? [element("p.quiet", line)] : [])));
  const part = (/** @type {string} */ title, /** @type {HTMLElement[]} */ items) => [element("h3", title), items.length ? element("ul", ...items) : element("p", "None.")];
  const verdicts = (/** @type {boolean} */ applies) =>
    rules.filter((rule) => rule.applies === applies).map((rule) => item(`${rule.domain}: ${rule.rule}: ${rule.limit}`, [rule.reason, ...rule.notes]));
  const sent = descriptors.map((one) =>
    item(`${one.domain}: ${one.entries.map(({ key, value }) => `${key}=${value}`).join(", ")}`, [
      one.reaches.length ? `reaches ${one.reaches.join("; ")}` : one.reason,
      ...one.notes,
    ]),
  );
  const rest = more ? [item(`and ${number(more)} more`, [])] : [];
  const first = notes.map((note) => element("p.warn", note));
  return [...first, ...part("Rules that apply", verdicts(true)), ...part("Descriptors sent", sent), ...part("Rules that do not apply", [...verdicts(false), ...rest])];
}

onSubmit("#explain", async (field) => {
  const lines = (/** @type {string} */ name) => field(name).split(/\r?\n/).filter((line) => line.trim());
  const question = {
    method: field("method"),
    path: field("path"),
    headers: lines("headers"),
    address: field("address") || null,
    domain: field("domain") || null,
    descriptors: lines("descriptors"),
  };
  try {
    find("#explanation").replaceChildren(...explanationParts(await ask("POST", "page/explain", question)));
  } catch (error) {
    find("#explanation").replaceChildren(element("p.bad", causeOf(error)));
  }
});
