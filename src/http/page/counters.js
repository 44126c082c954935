// One identity's counters, or the fullest. Either may search the whole store, so only a person starts it.

import { proposeBlock } from "./block.js";
import { onChange, propose } from "./change.js";
import { button, element, find, onSubmit, unescapeDirection, update, updateRows } from "./dom.js";
import { setOverride } from "./overrides.js";
import { ask, withMasks } from "./server.js";
import { allowance, causeOf, number, partOf, plural, roughly } from "./words.js";

/**
 * @typedef {Required<import("./server.js").Scope> & {
 *   limit: number, period: string, used: number, remaining: number, reset_seconds: number, in_flight?: boolean, held?: number, banned_until?: string,
 *   override?: string, caller_limit?: boolean, shadow?: boolean, quota_mode?: boolean, allowlisted?: boolean, shown: {entries: string, eachEntry: string[], rule: string},
 * }} Counter
 */

const MAX_ROWS = 100;

/** The question that was asked last, whose answer alone may be shown. @type {{path: string, title: string} | undefined} */
let latest;

/** @param {{path: string, title: string}} asked */
async function search({ path, title }) {
  const question = (latest = { path, title });
  showSearchState([["quiet", "Searching…"]]);
  try {
    const { counters, complete, warning } = await ask("GET", path);
    const rows = await withMasks(/** @type {Counter[]} */ (counters).slice(0, MAX_ROWS));
    if (question !== latest) return;
    showSearchState([
      ["quiet", `${title}: ${partOf(rows.length, counters.length)}, at ${new Date().toLocaleTimeString([], { hour12: false })}`],
      ["warn", complete ? "" : "The search was not complete, so it may have missed counters."],
      ["warn", warning ?? ""],
    ]);
    updateRows("#counters", rows, () => rows.map(counterRow), "Found no live counter.");
    find("#found").hidden = false;
  } catch (error) {
    if (question !== latest) return;
    showSearchState([["bad", causeOf(error)]]);
    find("#found").hidden = true;
  }
}

/** @param {[tone: string, text: string][]} lines */
const showSearchState = (lines) => update("#search-state", lines, () => lines.map(([tone, text]) => element(`p.${tone}`, text)));

/** @param {Counter} counter */
function counterRow(counter) {
  const isLimited = counter.remaining === 0 && !counter.shadow && !counter.allowlisted;
  const meter = element("span.meter", element(isLimited ? "i.denied" : "i.allowed"));
  const taken = counter.used + (counter.held ?? 0);
  meter.style.setProperty("--full", String(counter.remaining ? taken / (taken + counter.remaining) : 1));
  const state = counter.banned_until ? "banned" : counter.quota_mode ? "over quota" : "limited";
  const held = counter.held ? element("p.quiet", `and ${number(counter.held)} held`) : "";
  const ban = counter.banned_until ? element("p.quiet", `${isLimited ? "banned" : "would be banned"} until ${new Date(counter.banned_until).toLocaleString([], { hourCycle: "h23" })}`) : "";
  const badge = (/** @type {unknown} */ isSo, /** @type {string} */ tone, /** @type {string} */ text) => (isSo ? [" ", element(`span.badge.${tone}`, text)] : []);
  return element(
    "tr",
    element("td.lead", element("code", counter.shown.entries || "(everyone)"), ...badge(isLimited, "bad", state), ...badge(counter.allowlisted, "warn", "allowlisted")),
    element("td.lead", element("code", counter.shown.rule), element("p.quiet", counter.domain)),
    element("td", number(counter.used), meter, held),
    element("td", allowance(counter.limit, counter), ...badge(counter.caller_limit, "warn", "caller's limit"), ...badge(counter.override, "warn", "override"), ...badge(counter.shadow, "warn", "shadow")),
    element("td", counter.in_flight && !ban ? "as requests end" : roughly(counter.reset_seconds), ban),
    element("td.actions", ...actions(counter)),
  );
}

/** The server would refuse a change by a hash. @param {string} value */
const isHash = (value) => /^#[0-9a-f]{40}$/.test(value);
/** @param {string} value */
const isText = (value) => !value.includes("\ufffd");

/** Offers each entry that can be named, and then all of them together. @param {Counter} counter */
function blockButton({ entries, shown }) {
  /** @type {import("./block.js").Identity[]} */
  const identities = [];
  const pairs = Object.entries(entries);
  for (const [index, [key, value]] of pairs.entries()) {
    if (isText(value) && !isHash(value)) identities.push({ entries: { [key]: value }, shown: shown.eachEntry[index] });
  }
  if (pairs.length > 1 && identities.length === pairs.length) identities.push({ entries, shown: shown.entries });
  return identities.length ? button("Block", () => proposeBlock(identities)) : "";
}

/** @param {Counter} counter */
function actions(counter) {
  const { entries, domain, rule, limit, shown } = counter;
  const values = Object.values(entries);
  if (!values.length) return [];
  if (values.some(isHash)) return [element("small", "Look up the whole value to change it"), blockButton(counter)];
  if (!values.every(isText)) return [element("small", "Its value is not text"), blockButton(counter)];

  const subject = `${shown.entries} under ${shown.rule} in ${domain}`;
  const reset = async (/** @type {(name: string) => string} */ field) => {
    const { cleared, complete, warning } = await ask("POST", "admin/usage/reset", { entries, domain, rule, reason: field("reason") });
    const done = cleared ? `Cleared ${plural(cleared, "counter")} of ${subject}.` : `Nothing changed: found no live counter for ${subject}.`;
    return { done, warning: complete ? warning : `The search was not complete: ${warning}` };
  };
  return [
    button("Reset", () => propose({ verb: "Reset", subject, make: reset })),
    button("Override", () => propose({ verb: "Override", subject, amount: limit, make: (field) => setOverride({ entries, domain, rule }, subject, field) })),
    blockButton(counter),
  ];
}

const identityField = /** @type {HTMLInputElement} */ (find("#search input"));

/** Gives each KEY=VALUE in the search field. */
function typedEntries() {
  // A comma or a space ends a value only before another KEY=, and never after a backslash.
  const entries = identityField.value.trim().split(/(?<!\\)(?:,\s*|\s+)(?=[^\s,=]+=)/);
  return entries.map((entry) => unescapeDirection(entry.replace(/\\([, ])/g, "$1")));
}

/** @param {string[]} entries */
const identityQuestion = (entries) => ({ path: `admin/usage?${new URLSearchParams(entries.map((entry) => ["entry", entry]))}`, title: "Counters of this identity" });

/** The identity needs no live counter. What would block nobody, or fewer than were typed, is refused. */
async function blockTyped() {
  const typed = typedEntries();
  const entries = new Map();
  for (const entry of typed) {
    const [, key, value] = /^([^=]+)=(.*)$/s.exec(entry) ?? [];
    if (!key) throw new Error("Give each entry as KEY=VALUE.");
    if (entries.has(key)) throw new Error(`${key} is given twice. Block one identity at a time.`);
    if (value.includes("…")) throw new Error(`The value of ${key} looks masked or cut short. Give it whole, or block it from its counter's row.`);
    entries.set(key, value);
  }
  const [scope] = await withMasks([{ entries: Object.fromEntries(entries) }]);
  // The lookup shows whether the value, as it was typed, has been seen at all.
  proposeBlock([{ entries: scope.entries, shown: scope.shown.entries }], () => (latest = identityQuestion(typed)));
}

onSubmit("#search", () => search(identityQuestion(typedEntries())));
find("#block").addEventListener("click", () => identityField.reportValidity() && blockTyped().catch((error) => showSearchState([["bad", causeOf(error)]])));
find("#top").addEventListener("click", () => search({ path: "admin/top", title: "The fullest counters" }));
onChange(() => latest && search(latest));
