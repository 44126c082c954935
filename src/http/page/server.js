// Calls to the server, and the token that they need.

import { find, onSubmit } from "./dom.js";

/** @typedef {{entries: Record<string, string>, domain?: string, rule?: string}} Scope */

export class HttpError extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** @param {string} method @param {string} path @param {unknown} [body] @returns {Promise<any>} */
export async function ask(method, path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, {
    method,
    body: body ? JSON.stringify(body) : null,
    headers: token ? { authorization: `Bearer ${token}` } : {},
    // The server gives a search ten seconds.
    signal: AbortSignal.timeout(path.startsWith("admin/") ? 30000 : 5000),
  });
  // A late answer to an earlier token says nothing of this one.
  if (response.status === 401 && token === sessionStorage.getItem("token")) askForToken(token !== null);
  const answer = response.status === 204 ? null : await response.json();
  if (!response.ok) throw new HttpError(response.status, answer.error_description);
  return answer;
}

/**
 * The admin API gives secrets whole, and a screen is seen by more people than hold the token.
 * @template {Scope} T @param {T[]} scopes @returns {Promise<(T & {shown: {entries: string, eachEntry: string[], rule: string}})[]>}
 */
export async function withMasks(scopes) {
  const masks = await ask("POST", "page/masks", { scopes: scopes.map(({ entries, rule }) => ({ entries: Object.entries(entries), rule })) });
  return scopes.map((scope, index) => ({ ...scope, shown: masks[index] }));
}

/** @param {boolean} wasWrong */
function askForToken(wasWrong) {
  sessionStorage.removeItem("token");
  find("#login-error").textContent = wasWrong ? "That token is wrong." : "";
  /** @type {HTMLDialogElement} */ (find("dialog")).close();
  find("main").hidden = true;
  find("#login").hidden = false;
  find("#login input").focus();
}

export const isSigningIn = () => !find("#login").hidden;

/** A header carries bytes, and the server reads them as UTF-8. @param {string} text */
const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));

/**
 * Takes `token`, or `name:token` as the server was given it. A token may hold a colon itself, so the whole is tried first.
 * @param {string} typed
 */
async function tokenIn(typed) {
  const colon = typed.indexOf(":");
  if (colon < 0) return typed;
  const options = { headers: { authorization: `Bearer ${asBytes(typed)}` }, signal: AbortSignal.timeout(5000) };
  const response = await fetch("page/data", options).catch(() => null);
  return response?.ok ? typed : typed.slice(colon + 1).trim();
}

onSubmit("#login", async (field) => {
  sessionStorage.setItem("token", asBytes(await tokenIn(field("token"))));
  find("#login").hidden = true;
  /** @type {HTMLFormElement} */ (find("#login")).reset();
});
