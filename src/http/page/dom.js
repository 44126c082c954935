// Helpers that build the page. Everything from the server goes in as text nodes, never as markup.

/** What each part last showed. @type {Map<string, string>} */
const shown = new Map();

/** @param {string} selector */
export const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/**
 * Spells out each character that changes the direction of writing, since it would reorder the text after it.
 * Isolating a value would not do, because the server puts values inside its sentences.
 * @param {string} text
 */
const escapeDirection = (text) => text.replace(/\p{Bidi_Control}/gu, (control) => `\\u{${control.charCodeAt(0).toString(16)}}`);

/** Turns a value that was copied from the page back into the value itself. @param {string} text */
export const unescapeDirection = (text) =>
  text.replace(/\\u\{([0-9a-f]{3,4})\}/g, (escape, code) => {
    const character = String.fromCharCode(parseInt(code, 16));
    return escapeDirection(character) === escape ? character : escape;
  });

/** @param {string} selector @param {string} text */
export function setText(selector, text) {
  find(selector).textContent = escapeDirection(text);
}

/**
 * @param {string} name a tag, with classes after dots
 * @param {...(Node | string)} children
 */
export function element(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children.map((child) => (typeof child === "string" ? escapeDirection(child) : child)));
  return made;
}

/** @param {string} text @param {() => unknown} act */
export function button(text, act) {
  const made = element("button.minor", text);
  made.addEventListener("click", act);
  return made;
}

/**
 * Redraws a part only when its data has changed, so that a selection survives and a screen reader stays quiet.
 * @param {string} selector @param {unknown} data @param {() => (Node | string)[]} draw
 */
export function update(selector, data, draw) {
  const key = JSON.stringify(data);
  if (shown.get(selector) !== key) find(selector).replaceChildren(...draw());
  shown.set(selector, key);
}

/**
 * Redraws a table's body when its data has changed. A narrow screen has no room for headings, so each cell carries its own.
 * @param {string} selector @param {unknown} data @param {() => HTMLElement[]} draw @param {string} otherwise
 */
export function updateRows(selector, data, draw, otherwise) {
  update(selector, [data, otherwise], () => {
    const headings = find(selector).parentElement?.querySelectorAll("th") ?? [];
    const rows = draw();
    for (const row of rows) {
      row.querySelectorAll("td").forEach((cell, index) => (cell.dataset.label = headings[index]?.dataset.label ?? ""));
    }
    const none = element("td.quiet", otherwise);
    none.setAttribute("colspan", String(headings.length));
    return rows.length ? rows : [element("tr", none)];
  });
}

/** @param {string} selector @param {(field: (name: string) => string) => unknown} handle */
export function onSubmit(selector, handle) {
  const form = /** @type {HTMLFormElement} */ (find(selector));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const fields = new FormData(form);
    handle((name) => String(fields.get(name)).trim());
  });
}
