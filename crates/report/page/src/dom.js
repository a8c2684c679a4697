// Elements, colours and numbers. Every string becomes a text node, so nothing from a user is ever markup.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(action: () => void, className: string, ...children: (Node | string)[]) => HTMLButtonElement} */
export function button(action, className, ...children) {
  const made = element("button", className, ...children);
  made.addEventListener("click", action);
  return made;
}

/** @type {Map<string, string>} */
const knownColours = new Map();

/** A colour of the style sheet, in today's scheme. @type {(name: string) => string} */
export function colour(name) {
  const value = knownColours.get(name) ?? getComputedStyle(document.body).getPropertyValue(`--${name}`);
  knownColours.set(name, value);
  return value;
}

/** @type {(redraw: () => void) => void} */
export function onSchemeChange(redraw) {
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
    knownColours.clear();
    redraw();
  });
}

/** @type {(value: number) => string} */
export const count = (value) => value.toLocaleString("en");

/** @type {(ms: number) => string} */
export function duration(ms) {
  if (ms >= 999.5) return `${(ms / 1000).toFixed(1)}\u00a0s`;
  return `${ms.toFixed(ms < 1 ? 2 : ms < 9.95 ? 1 : 0)}\u00a0ms`;
}

/** @type {(ms: number) => string} */
export const moment = (ms) => `${(ms / 1000).toFixed(3)}\u00a0s`;

/** @type {(totals: [label: string, value: string][]) => void} */
export function showTotals(totals) {
  const total = (/** @type {[string, string]} */ [label, value]) =>
    element("div", "", element("dt", "", label), element("dd", "", value));
  byId("totals").replaceChildren(...totals.map(total));
}
