// The dialog in which a change is confirmed, with its reason.

import { element, find, onSubmit } from "./dom.js";
import { causeOf } from "./words.js";

/** @typedef {{done: string, warning?: string}} Outcome */
/**
 * @typedef {object} Change
 * @property {string} verb
 * @property {string} subject
 * @property {number} [amount] given if it asks for a new limit and a time
 * @property {(field: (name: string) => string) => Promise<Outcome>} make
 */

const dialog = /** @type {HTMLDialogElement} */ (find("dialog"));
const form = /** @type {HTMLFormElement} */ (find("#change"));
const submit = /** @type {HTMLButtonElement} */ (find("#change-submit"));
const fields = /** @type {HTMLFieldSetElement} */ (find("#change fieldset"));

/** @type {Change | undefined} */
let pending;

/** @param {Change} change */
export function propose(change) {
  pending = change;
  form.reset();
  find("#change-title").textContent = submit.textContent = change.verb;
  find("#change-subject").textContent = change.subject;
  find("#change-error").textContent = "";
  fields.hidden = fields.disabled = change.amount === undefined;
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
    find("#change-error").textContent = causeOf(error);
  }
  submit.disabled = false;
});

find("#change-cancel").addEventListener("click", () => dialog.close());
