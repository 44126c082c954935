// The dialog in which a change is confirmed, with its reason.

import { element, find, onSubmit, setText } from "./dom.js";
import { causeOf } from "./words.js";

/** @typedef {{done: string, warning?: string}} Outcome */
/**
 * @typedef {object} Change
 * @property {string} verb
 * @property {string} subject
 * @property {number} [amount] given if it asks for a new limit and a time
 * @property {string[]} [choices] given if it asks for one of these identities and a time
 * @property {(field: (name: string) => string) => Promise<Outcome>} make
 */

const dialog = /** @type {HTMLDialogElement} */ (find("dialog"));
const form = /** @type {HTMLFormElement} */ (find("#change"));
const submit = /** @type {HTMLButtonElement} */ (find("#change-submit"));

/** A disabled field is not required. @param {string} name @param {boolean} isAsked */
function askFor(name, isAsked) {
  const field = find(`#change [name=${name}]`);
  field.toggleAttribute("disabled", !isAsked);
  field.closest("label")?.toggleAttribute("hidden", !isAsked);
}

/** Of several choices none is made in advance, since the wrong one could block everybody. @param {string[]} choices */
function showChoices(choices) {
  const option = (/** @type {string} */ text, /** @type {string} */ value) => Object.assign(element("option", text), { value });
  const options = choices.map((text, index) => option(text, String(index)));
  find("#change [name=choice]").replaceChildren(...(choices.length > 1 ? [option("Choose…", ""), ...options] : options));
}

/** @type {Change | undefined} */
let pending;

/** @param {Change} change */
export function propose(change) {
  pending = change;
  form.reset();
  find("#change-title").textContent = submit.textContent = change.verb;
  setText("#change-subject", change.subject);
  find("#change-error").textContent = "";
  showChoices(change.choices ?? []);
  askFor("choice", change.choices !== undefined);
  askFor("amount", change.amount !== undefined);
  askFor("ttl", change.choices !== undefined || change.amount !== undefined);
  find("#change [name=amount]").setAttribute("placeholder", `now ${change.amount}`);
  dialog.showModal();
}

/** @param {() => unknown} listener */
export const onChange = (listener) => dialog.addEventListener("changed", listener);

onSubmit("#change", async (field) => {
  if (!pending) return;
  submit.disabled = true;
  try {
    const { done, warning } = await pending.make(field);
    dialog.close();
    find("#outcome").replaceChildren(element(warning ? "p" : "p.good", done), element("p.warn", warning ?? ""));
    find("#outcome").scrollIntoView({ block: "nearest" });
    dialog.dispatchEvent(new Event("changed"));
  } catch (error) {
    setText("#change-error", causeOf(error));
  }
  submit.disabled = false;
});

find("#change-cancel").addEventListener("click", () => dialog.close());
