// The status page: this replica's traffic, rules and documents, read once a second.

import { chart, peakOf, SECONDS, SECONDS_PER_BAR, SECONDS_PER_RULE_BAR } from "./chart.js";
import "./counters.js";
import { element, find, update, updateRows } from "./dom.js";
import "./explain.js";
import { loadOverrides, showOverrides } from "./overrides.js";
import { ask, HttpError, isSigningIn } from "./server.js";
import { loadUnmatched } from "./unmatched.js";
import { causeOf, number, partOf, plural, rate, roughly } from "./words.js";

/** @typedef {{allowed: number, denied: number, history: History}} Counts */
/** @typedef {import("./chart.js").History} History */
/** @typedef {Counts & {id: string, domain: string, rule: string, name: string | null, limit: string, shadow: boolean}} Rule */
/** @typedef {{file: string, kind: string, name: string, state: string, message: string, warnings: string[]}} DocumentReport */
/** @typedef {{at: number, until: number, domain: string, counter: string, limit: string, enforced: boolean, notEnforcedReason: string | null}} Breach */
/**
 * @typedef {Counts & {
 *   version: string, now: number, liveCounters: number | null, nodes: {name: string, failure: string | null}[],
 *   documents: DocumentReport[], documentCount: number, rejectedCount: number,
 *   rules: Rule[], ruleCount: number, breaches: Breach[], hasMetrics: boolean, hasAdmin: boolean,
 * }} Snapshot
 */

/** The admin API's lists can be long. */
const LISTS_EVERY_MS = 5000;

let listsDueAt = 0;

/** @param {Snapshot} data @returns {[tone: string, text: string][]} */
function health(data) {
  const failing = data.nodes.filter((node) => node.failure);
  const store = data.nodes.length ? `Redis: ${plural(data.nodes.length, "node")} up` : `Memory: ${plural(data.liveCounters ?? 0, "counter")}`;
  /** @type {[string, string][]} */
  const badges = failing.length ? failing.map((node) => ["bad", `Redis ${node.name}: ${node.failure}`]) : [["good", store]];
  // A store that is only slow is still up, and a call that falls back looks like any other.
  if (data.history.withoutStore?.slice(-3).some(Boolean)) badges.push(["bad", "The store is failing calls"]);
  if (!data.hasMetrics) badges.push(["warn", "Metrics are off, so calls do not show"]);
  return [...badges, data.rejectedCount ? ["bad", `${plural(data.rejectedCount, "document")} rejected`] : ["good", "Config accepted"]];
}

/** @param {[tone: string, text: string][]} badges */
function showHealth(badges) {
  update("#health", badges, () => badges.map(([tone, text]) => element(`span.badge.${tone}`, text)));
}

/** @param {Rule} rule */
function ruleRow(rule) {
  return element(
    "tr",
    element("td.lead", rule.domain),
    element("td.lead", element("code", rule.rule), rule.name ? element("p.quiet", rule.name) : ""),
    element("td.lead", rule.limit, " ", rule.shadow ? element("span.badge.warn", "shadow") : ""),
    element("td.number", number(rule.allowed)),
    element(rule.denied ? "td.number.bad" : "td.number.quiet", number(rule.denied)),
    element("td.spark", chart(rule.history, SECONDS_PER_RULE_BAR)),
  );
}

/** @param {Breach} breach */
function breachRow(breach) {
  const time = (/** @type {number} */ at) => {
    const date = new Date(at);
    const isToday = date.toDateString() === new Date().toDateString();
    return element("td", element("time", isToday ? date.toLocaleTimeString([], { hour12: false }) : date.toLocaleDateString()));
  };
  const counter = element("td.lead", element("code", breach.counter), element("p.quiet", breach.domain));
  return element("tr", time(breach.at), counter, element("td", breach.limit, " ", breach.enforced ? "" : element("span.badge.warn", breach.notEnforcedReason === "QUOTA_MODE" ? "another group had quota left" : "shadow")), time(breach.until));
}

/** @param {DocumentReport} report */
function documentItem(report) {
  const tone = report.state === "ACCEPTED" ? "good" : "bad";
  return element(
    "li",
    element("p", element(`span.badge.${tone}`, report.state.toLowerCase()), " ", element("b", report.name), " ", element("small", report.file)),
    element(tone === "bad" ? "p.bad" : "p.quiet", report.message),
    ...report.warnings.map((warning) => element("p.warn", warning)),
  );
}

/** @param {History} history */
function showTraffic(history) {
  for (const key of /** @type {const} */ (["allowed", "denied", "failed", "withoutStore"])) {
    const values = history[key] ?? [];
    const figure = find(`[data-rate=${key}]`);
    // The last bar is still growing, so the one before it has the latest true rate.
    figure.textContent = rate(values.at(-2) ?? values.at(-1) ?? 0);
    figure.closest(".rare")?.toggleAttribute("hidden", !values.some(Boolean));
  }
  // An empty stretch from before the start must not read as a time without calls.
  const seconds = history.allowed.length * SECONDS_PER_BAR;
  find("#started").textContent = seconds < SECONDS ? `This replica started about ${roughly(seconds)} ago.` : "";
  find("#peak").textContent = `peak ${rate(peakOf(history))}`;
  find("#chart").replaceChildren(chart(history, SECONDS_PER_BAR));
}

/** @param {Snapshot} data */
function show(data) {
  find("#version").textContent = data.version;
  showTraffic(data.history);
  find("#rule-count").textContent = partOf(data.rules.length, data.ruleCount);
  find("#document-count").textContent = partOf(data.documents.length, data.documentCount);
  showHealth(health(data));
  updateRows("#rules", data.rules, () => data.rules.map(ruleRow), "This replica has loaded no rules.");
  updateRows("#breaches", data.breaches, () => data.breaches.map(breachRow), "This replica has seen no breach. Other replicas may have.");
  update("#documents", data.documents, () => data.documents.map(documentItem));
  showOverrides(data.now);
  document.body.classList.toggle("no-admin", !data.hasAdmin);
  document.body.classList.toggle("in-memory", !data.nodes.length);
  find("main").hidden = false;
}

async function loadLists() {
  if (document.hidden || performance.now() < listsDueAt) return;
  listsDueAt = Infinity;
  await Promise.all([loadOverrides(), loadUnmatched()]);
  listsDueAt = performance.now() + LISTS_EVERY_MS;
}

async function poll() {
  if (isSigningIn()) return void setTimeout(poll, 100);
  try {
    /** @type {Snapshot} */
    const data = await ask("GET", "page/data");
    if (data.hasAdmin) loadLists();
    show(data);
  } catch (error) {
    if (!(error instanceof HttpError && error.status === 401)) showHealth([["bad", `No answer from the server: ${causeOf(error)}`]]);
  }
  setTimeout(poll, isSigningIn() ? 100 : 1000);
}

poll();
