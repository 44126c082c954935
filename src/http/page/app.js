// The status page. Everything from the server goes in as text nodes, never as markup.

/** @typedef {{allowed: number, denied: number}} Counts */
/** @typedef {Counts & {id: string, domain: string, rule: string, limit: string, shadow: boolean}} Rule */
/** @typedef {{file: string, kind: string, name: string, state: string, message: string, warnings: string[]}} DocumentReport */
/** @typedef {{at: number, until: number, domain: string, counter: string, limit: string, enforced: boolean}} Breach */
/**
 * @typedef {Counts & {
 *   version: string, now: number, liveCounters: number | null, nodes: {name: string, failure: string | null}[],
 *   documents: DocumentReport[], documentCount: number, rejectedCount: number,
 *   rules: Rule[], ruleCount: number, breaches: Breach[],
 * }} Snapshot
 */
/**
 * @typedef {{
 *   descriptors: {domain: string, entries: {key: string, value: string}[], reaches: string[], reason: string | null}[],
 *   rules: {domain: string, rule: string, limit: string, applies: boolean, reason: string | null}[],
 *   more_rules: number,
 * }} Explanation
 */

const SECONDS = 60;

/** Each chart's last totals and its rates, oldest first. @type {Map<string, {at: number, totals: Counts, rates: Counts[]}>} */
let histories = new Map();
/** What each part last showed. @type {Map<string, string>} */
const shown = new Map();

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
/** @param {number} value */
const number = (value) => Math.round(value).toLocaleString();
/** @param {number} count @param {string} noun */
const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
/** @param {number} listed @param {number} total */
const partOf = (listed, total) => (listed < total ? `${listed} of ${number(total)}` : number(total));
/** @param {unknown} error */
const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * @param {string} name a tag, with classes after dots
 * @param {...(Node | string)} children
 */
function element(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children);
  return made;
}

/**
 * Redraws a part only when its data has changed, so that a selection survives and a screen reader stays quiet.
 * @param {string} selector @param {unknown} data @param {() => (Node | string)[]} draw
 */
function update(selector, data, draw) {
  const key = JSON.stringify(data);
  if (shown.get(selector) !== key) find(selector).replaceChildren(...draw());
  shown.set(selector, key);
}

/** @param {string} path @param {unknown} [body] @returns {Promise<any>} null if a token is needed */
async function ask(path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    body: body ? JSON.stringify(body) : null,
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(5000),
  });
  if (response.status === 401) {
    askForToken(token !== null);
    return null;
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error_description);
  return answer;
}

/** @param {boolean} wasWrong */
function askForToken(wasWrong) {
  sessionStorage.removeItem("token");
  find("#login-error").textContent = wasWrong ? "That token is wrong." : "";
  find("main").hidden = true;
  find("#login").hidden = false;
  find("#login input").focus();
}

/** @param {string} id @param {Counts} totals @param {number} now */
function advance(id, totals, now) {
  const last = histories.get(id);
  if (!last) return { at: now, totals, rates: [] };
  const seconds = Math.max((now - last.at) / 1000, 0.001);
  // Totals fall when the server restarts.
  const rate = (/** @type {keyof Counts} */ key) => Math.max(totals[key] - last.totals[key], 0) / seconds;
  return { at: now, totals, rates: [...last.rates, { allowed: rate("allowed"), denied: rate("denied") }].slice(-SECONDS) };
}

/** @param {Counts[]} rates */
const peakOf = (rates) => Math.max(0, ...rates.map((rate) => rate.allowed + rate.denied));

/** One bar a second, with denied calls on top of allowed ones. @param {Counts[]} rates */
function chart(rates) {
  const make = (/** @type {string} */ tag, /** @type {Record<string, string>} */ attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const peak = peakOf(rates);
  const label = `peak ${number(peak)} calls a second`;
  const svg = make("svg", { viewBox: `0 -1 ${SECONDS} 1`, preserveAspectRatio: "none", role: "img", "aria-label": label });
  for (const key of /** @type {const} */ (["allowed", "denied"])) {
    const bars = rates.map((rate, index) => {
      const base = key === "denied" ? rate.allowed : 0;
      return rate[key] ? `M${SECONDS - rates.length + index} ${-base / peak}h0.8v${-rate[key] / peak}h-0.8z` : "";
    });
    svg.append(make("path", { class: key, d: bars.join("") }));
  }
  return svg;
}

/** @param {Snapshot} data @returns {[tone: string, text: string][]} */
function health(data) {
  const failing = data.nodes.filter((node) => node.failure);
  const store = data.nodes.length ? `Redis: ${plural(data.nodes.length, "node")} up` : `Memory: ${plural(data.liveCounters ?? 0, "counter")}`;
  /** @type {[string, string][]} */
  const badges = failing.length ? failing.map((node) => ["bad", `Redis ${node.name}: ${node.failure}`]) : [["good", store]];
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
    element("td", rule.domain),
    element("td", element("code", rule.rule)),
    element("td", rule.limit, " ", rule.shadow ? element("span.badge.warn", "shadow") : ""),
    element("td.number", number(rule.allowed)),
    element(rule.denied ? "td.number.bad" : "td.number.quiet", number(rule.denied)),
    element("td", chart(histories.get(rule.id)?.rates ?? [])),
  );
}

/** @param {Breach} breach */
function breachRow(breach) {
  const time = (/** @type {number} */ at) => {
    const date = new Date(at);
    const isToday = date.toDateString() === new Date().toDateString();
    return element("td", element("time", isToday ? date.toLocaleTimeString([], { hour12: false }) : date.toLocaleDateString()));
  };
  const counter = element("td", element("code", breach.counter), element("p.quiet", breach.domain));
  return element("tr", time(breach.at), counter, element("td", breach.limit, " ", breach.enforced ? "" : element("span.badge.warn", "shadow")), time(breach.until));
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

/** @param {HTMLElement[]} rows @param {string} otherwise */
function orNone(rows, otherwise) {
  const cell = element("td.quiet", otherwise);
  cell.setAttribute("colspan", "6");
  return rows.length ? rows : [element("tr", cell)];
}

/** @param {Snapshot} data */
function show(data) {
  histories = new Map([["", advance("", data, data.now)], ...data.rules.map((rule) => /** @type {const} */ ([rule.id, advance(rule.id, rule, data.now)]))]);
  const rates = histories.get("")?.rates ?? [];
  find("#version").textContent = data.version;
  find("#allowed-rate").textContent = number(rates.at(-1)?.allowed ?? 0);
  find("#denied-rate").textContent = number(rates.at(-1)?.denied ?? 0);
  find("#peak").textContent = `peak ${number(peakOf(rates))}`;
  find("#rule-count").textContent = partOf(data.rules.length, data.ruleCount);
  find("#document-count").textContent = partOf(data.documents.length, data.documentCount);
  find("#chart").replaceChildren(chart(rates));
  showHealth(health(data));
  update("#rules", [data.rules, rates], () => orNone(data.rules.map(ruleRow), "No rules are loaded."));
  update("#breaches", data.breaches, () => orNone(data.breaches.map(breachRow), "No counter has gone over its limit."));
  update("#documents", data.documents, () => data.documents.map(documentItem));
  find("#login").hidden = true;
  find("main").hidden = false;
}

async function poll() {
  try {
    const data = await ask("page/data");
    if (!data) return;
    show(data);
  } catch (error) {
    showHealth([["bad", `No answer from the server: ${causeOf(error)}`]]);
  }
  setTimeout(poll, 1000);
}

/** @param {Explanation} explanation */
function explanationParts({ descriptors, rules, more_rules: more }) {
  const item = (/** @type {string} */ code, /** @type {string} */ note) => element("li", element("code", code), element("p.quiet", note));
  const part = (/** @type {string} */ title, /** @type {HTMLElement[]} */ items) => [element("h3", title), items.length ? element("ul", ...items) : element("p", "None.")];
  const verdicts = (/** @type {boolean} */ applies) =>
    rules.filter((rule) => rule.applies === applies).map((rule) => item(`${rule.domain}: ${rule.rule}: ${rule.limit}`, rule.reason ?? ""));
  const sent = descriptors.map((one) =>
    item(`${one.domain}: ${one.entries.map(({ key, value }) => `${key}=${value}`).join(", ")}`, one.reason ?? `reaches ${one.reaches.join("; ")}`),
  );
  const rest = more ? [item(`and ${number(more)} more`, "")] : [];
  return [...part("Rules that apply", verdicts(true)), ...part("Descriptors sent", sent), ...part("Rules that do not apply", [...verdicts(false), ...rest])];
}

/** @param {string} selector @param {(field: (name: string) => string) => unknown} handle */
function onSubmit(selector, handle) {
  const form = /** @type {HTMLFormElement} */ (find(selector));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const fields = new FormData(form);
    handle((name) => String(fields.get(name)).trim());
  });
}

onSubmit("#login", (field) => {
  // A header carries bytes, and the server reads them as UTF-8.
  sessionStorage.setItem("token", String.fromCharCode(...new TextEncoder().encode(field("token"))));
  find("#login").hidden = true;
  /** @type {HTMLFormElement} */ (find("#login")).reset();
  poll();
});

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
    const explanation = await ask("page/explain", question);
    find("#explanation").replaceChildren(...(explanation ? explanationParts(explanation) : []));
  } catch (error) {
    find("#explanation").replaceChildren(element("p.bad", causeOf(error)));
  }
});

poll();
