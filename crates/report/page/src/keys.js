// The lanes of the keys, a page at a time, and their filter.

import { button, byId, count, element } from "./dom.js";

const KEYS_PER_PAGE = 12;

/** @type {(lanes: Lane[], timeline: import("./timeline.js").Timeline) => void} */
export function showKeys(lanes, timeline) {
  const [filter, exact] = /** @type {[HTMLInputElement, HTMLInputElement]} */ (["filter", "exact"].map(byId));
  let page = 0;
  const previous = button(() => show(page - 1), "", "Previous keys");
  const next = button(() => show(page + 1), "", "Next keys");
  const position = element("output", "");

  /** @param {number} wanted */
  function show(wanted) {
    const text = filter.value;
    const matches = (/** @type {Lane} */ { name }) =>
      exact.checked && text ? name === text : name.toLowerCase().includes(text.toLowerCase());
    const matching = lanes
      .filter(matches)
      .sort((one, other) => Number(other.name === text) - Number(one.name === text));
    const pageCount = Math.ceil(matching.length / KEYS_PER_PAGE);
    page = wanted;
    const shown = matching.slice(page * KEYS_PER_PAGE, (page + 1) * KEYS_PER_PAGE);
    timeline.fill(byId("keys"), shown);
    byId("key-count").textContent = text
      ? `${shown.length} of ${count(matching.length)} matching keys shown, out of ${count(lanes.length)}`
      : `${shown.length} of ${count(lanes.length)} keys shown`;
    position.textContent = `page ${page + 1} of ${pageCount}`;
    [previous.disabled, next.disabled] = [page === 0, page + 1 >= pageCount];
    byId("key-pages").hidden = pageCount <= 1;
    timeline.draw();
  }

  byId("key-filter").hidden = lanes.length <= KEYS_PER_PAGE;
  byId("key-pages").append(previous, position, next);
  for (const input of [filter, exact]) input.addEventListener("input", () => show(0));
  show(0);
}
