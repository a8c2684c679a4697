// The panel that says all about what is picked.

import { count, duration, element, moment } from "./dom.js";

const OUTCOMES = {
  committed: "Committed",
  aborted: "Aborted: it had no effect",
  unknown: "Outcome unknown: it may or may not have taken effect",
};
const STEP_OUTCOMES = { committed: "Answered", aborted: "Refused", unknown: "Not answered" };

/** @type {(report: RunReport, at: number) => string} */
function when(report, at) {
  const place = report.slots.findLastIndex(([, began]) => began <= at);
  const [slot, next] = [report.slots[place]?.[0], report.slots[place + 1]?.[0]];
  // Of very many slots, only some are listed.
  return slot && (next ?? slot + 1) === slot + 1 ? `${moment(at)}, in slot ${slot}` : moment(at);
}

/** @type {(details: Details, call: Call) => HTMLElement} */
function waits(details, call) {
  if (!call.spans.length) return element("p", "faint", "No steps of this transaction were recorded.");
  const total = call.spans.reduce((sum, [, length]) => sum + length, 0) || 1;
  const rows = call.spans.map(([wait, length]) => {
    const [style, words] = details.waits[wait] ?? ["", ""];
    const bar = element("div", `bar ${style}`);
    bar.style.width = `${(100 * length) / total}%`;
    return element("tr", "", element("td", "", words, bar), element("td", "number", duration(length)));
  });
  return element("table", "waits", ...rows);
}

/** @type {(report: RunReport, call: Call) => HTMLElement[]} */
function callDetails(report, call) {
  const text = (/** @type {TextPlace} */ place) => report.details.texts[place] ?? "";
  /** @type {(title: string, places: TextPlace[], style: string) => HTMLElement[]} */
  const section = (title, places, style) => [
    element("h4", "", title),
    places.length
      ? element("ul", style, ...places.map((place) => element("li", "", text(place))))
      : element("p", "faint", "None."),
  ];
  const violations = report.violations.filter((it) => it.calls.some((place) => report.details.calls[place] === call));
  return [
    element("h3", "", `${call.isStep ? "A read in a" : "A"} transaction of ${report.clients[call.client]}`),
    ...violations.map((violation) => element("p", "callout bad", `Part of a violation: ${violation.title}`)),
    element(
      "p",
      "",
      element("strong", "", call.isStep ? STEP_OUTCOMES[call.outcome] : OUTCOMES[call.outcome]),
      call.cause === undefined ? "" : ` (${text(call.cause)})`,
    ),
    element("p", "", `It began at ${when(report, call.from)}, and took ${duration(call.until - call.from)}.`),
    ...(call.why === undefined ? [] : [element("p", "callout", text(call.why))]),
    element("h4", "", "Where its time went"),
    waits(report.details, call),
    ...section("Reads", call.reads, "data"),
    ...section(call.outcome === "committed" ? "Writes" : "Writes that it asked for", call.writes, "data"),
    ...section("Failed attempts", call.retries ?? [], ""),
    element("p", "faint", `Id ${call.id}, on line ${count(call.line)} of history.jsonl`),
  ];
}

/** @type {(report: RunReport, item: Item) => HTMLElement[]} */
export function detailsOf(report, item) {
  if (item.call) return callDetails(report, item.call);
  const length = item.until >= report.length ? "to the end" : `for ${duration(item.until - item.from)}`;
  const time =
    item.until > item.from ? `From ${when(report, item.from)}, ${length}.` : `At ${when(report, item.from)}.`;
  return [element("h3", "", item.text ?? ""), element("p", "", time)];
}
