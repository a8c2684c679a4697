// The report: fills in each section of report.html.

import { chart } from "./chart.js";
import { detailsOf } from "./details.js";
import { button, byId, count, duration, element, moment, onSchemeChange, showTotals } from "./dom.js";
import { showKeys } from "./keys.js";
import { lanesOf } from "./lanes.js";
import { LOOKS, swatch } from "./paint.js";
import { Timeline } from "./timeline.js";
import { View } from "./view.js";

const GRADES = { good: "✓ Verdict: good", bad: "✕ Verdict: bad", incomplete: "! Verdict: incomplete" };

/** @type {RunReport} */
const report = JSON.parse(byId("contents").textContent ?? "");
const lanes = lanesOf(report);
const view = new View(report.length);
const timeline = new Timeline(report, view);

/** Takes the reader to a transaction in the timeline. @type {(place: number) => void} */
function goTo(place) {
  const item = lanes.calls[place];
  if (!item) return;
  view.visit(item);
  byId("timeline").scrollIntoView();
  timeline.focus(item);
}

function showVerdict() {
  document.title = `${GRADES[report.grade]} · ${report.name}`;
  byId("name").textContent = report.name;
  byId("verdict").className = report.grade;
  byId("verdict").append(element("h2", "", GRADES[report.grade]), element("p", "", report.findings.join(" ")));
  showTotals(report.totals);
  byId("notes").append(...report.notes.map((note) => element("li", "", note)));
  for (const { title, explanation, calls } of report.violations) {
    const links = calls.map((place, index) => {
      const call = /** @type {Call} */ (report.details.calls[place]);
      return button(
        () => goTo(place),
        "",
        `Show transaction ${index + 1}: ${report.clients[call.client]}, at ${moment(call.from)}`,
      );
    });
    const parts = [element("h3", "", title), element("p", "evidence", explanation), element("p", "links", ...links)];
    byId("violations").append(element("li", "", ...parts));
  }
}

function showExpectations() {
  byId("warnings").append(...report.warnings.map((warning) => element("li", "callout", `Warning: ${warning}.`)));
  byId("expectation-list").hidden = report.expectations.length === 0;
  for (const { file, line, text, holds, got } of report.expectations) {
    const cells = [
      element("td", "data", text),
      element("td", holds ? "well" : "unwell", holds ? "✓ holds" : "✕ fails"),
      element("td", "", got),
      element("td", "faint", `${file}:${line}`),
    ];
    byId("expectations").append(element("tr", "", ...cells));
  }
}

function showCharts() {
  const { step, at, committed, failed, median, slowest } = report.series;
  const shared = { slots: report.slots, onSelect: view.show.bind(view) };
  /** @type {[string, string][][]} */
  const [rates = [], lengths = []] = [
    [
      ["committed", "blue"],
      ["failed (dashed)", "red"],
    ],
    [
      ["median", "blue"],
      ["slowest (dashed)", "amber"],
    ],
  ];
  const plots = [
    chart(byId("throughput"), [at, committed, failed], { ...shared, lines: rates, unit: "/s" }),
    chart(byId("latency"), [at, median, slowest], { ...shared, lines: lengths, unit: " ms", isLogarithmic: true }),
  ];
  view.follow(() => {
    // A chart has nothing to show between two of its points.
    const margin = Math.max(0, 10 * step - view.span) / 2;
    const [min, max] = [Math.max(view.from - margin, 0), Math.min(view.until + margin, view.length)];
    for (const plot of plots) plot.setScale("x", { min, max });
  });
}

function showPauses() {
  const { pauses, pauseCount, calls, texts } = report.details;
  const length = (/** @type {number} */ place) => (calls[place]?.until ?? 0) - (calls[place]?.from ?? 0);
  const longest = pauses.map(({ call }) => call).sort((one, other) => length(other) - length(one))[0];
  for (const { call: place, others } of pauses) {
    const call = /** @type {Call} */ (calls[place]);
    const whose = `${report.clients[call.client]}${others ? ` and ${count(others)} more` : ""}`;
    const context = element("small", "", `at ${moment(call.from)} · ${whose} · ${duration(length(place))} in all`);
    const sentence = element("span", "", texts[call.why ?? -1] ?? "");
    if (place === longest) sentence.prepend(element("strong", "badge", "longest"), " ");
    const link = button(() => goTo(place), "", sentence, context);
    byId("pauses").append(element("li", place === longest ? "longest" : "", link));
  }
  // The list is in the order of time, and may be too long for its box.
  const marked = byId("pauses").querySelector("li.longest");
  if (marked instanceof HTMLElement) byId("pauses").scrollTop = marked.offsetTop - byId("pauses").clientHeight / 2;
  if (!pauses.length) byId("pauses").append(element("li", "faint", "None was recorded."));
  if (pauses.length < pauseCount)
    byId("pause-count").textContent = `These are the longest ${pauses.length} of ${count(pauseCount)}.`;
}

function showLegends() {
  /** @type {[string, Lane[]][]} */
  const groups = [
    ["server", lanes.servers],
    ["client", lanes.clients],
    ["key", lanes.keys],
  ];
  const kinds = Object.keys(LOOKS);
  for (const [group, its] of groups) {
    const samples = [
      ...new Map(its.flatMap((lane) => lane.items).map((item) => [item.holder ?? item.kind, item])).values(),
    ];
    const rank = (/** @type {Item} */ item) => item.holder ?? report.servers.length + kinds.indexOf(item.kind);
    samples.sort((one, other) => rank(one) - rank(other));
    const name = (/** @type {Item} */ item) =>
      item.kind === "tenure" ? `held by ${item.label}` : LOOKS[item.kind].name;
    byId(`${group}-legend`).replaceChildren(
      ...samples.map((item) => element("li", "sample", swatch(item), name(item))),
    );
    byId(`${group}-group`).hidden = its.length === 0;
  }
}

function showSlots() {
  const select = /** @type {HTMLSelectElement} */ (byId("slot"));
  select.hidden = report.slots.length === 0;
  select.append(
    new Option("Zoom to slot…", ""),
    ...report.slots.map(([slot, at]) => new Option(`slot ${slot}`, `${at}`)),
  );
  select.addEventListener("change", () => select.value && timeline.zoomToSlotAt(Number(select.value)));
  view.follow(() => {
    if (Math.abs(Number(select.value) - view.from) > 0.001) select.value = "";
  });
}

function showTimeline() {
  timeline.fill(byId("servers"), lanes.servers);
  timeline.fill(byId("clients"), lanes.clients);
  showLegends();
  showKeys(lanes.keys, timeline);
  showSlots();
  byId("zoom").append(
    button(() => view.zoom(2), "", "Zoom in"),
    button(() => view.zoom(1 / 2), "", "Zoom out"),
    button(() => view.pan(-1 / 2), "", "Earlier"),
    button(() => view.pan(1 / 2), "", "Later"),
    button(() => view.show(0, view.length), "", "Whole run"),
  );
  /** @type {Item | undefined} */
  let described;
  view.follow(() => {
    byId("range").textContent = `${moment(view.from)} to ${moment(view.until)}`;
    if (view.picked && view.picked !== described) byId("details").replaceChildren(...detailsOf(report, view.picked));
    described = view.picked;
    timeline.draw();
  });
  addEventListener("resize", () => timeline.draw());
  onSchemeChange(() => {
    showLegends();
    timeline.draw();
  });
}

showVerdict();
showExpectations();
showPauses();
showTimeline();
showCharts();
const firstCulprit = lanes.calls[report.violations[0]?.calls[0] ?? -1];
if (firstCulprit) view.pick(firstCulprit);
