// The report: fills in each section of report.html.

import { chart } from "./chart.js";
import { detailsOf } from "./details.js";
import { button, byId, count, duration, element, moment, onSchemeChange, showTotals } from "./dom.js";
import { lanesOf } from "./lanes.js";
import { LOOKS, swatch } from "./paint.js";
import { Timeline } from "./timeline.js";
import { View } from "./view.js";

const SHOWN_KEYS = 12;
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
  for (const { call: place, others } of pauses) {
    const call = /** @type {Call} */ (calls[place]);
    const whose = `${report.clients[call.client]}${others ? ` and ${count(others)} more` : ""}`;
    const context = element(
      "small",
      "",
      `at ${moment(call.from)} · ${whose} · ${duration(call.until - call.from)} in all`,
    );
    byId("pauses").append(
      element(
        "li",
        "",
        button(() => goTo(place), "", element("span", "", texts[call.why ?? -1] ?? ""), context),
      ),
    );
  }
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
    samples.sort((one, other) => (one.holder ?? kinds.indexOf(one.kind)) - (other.holder ?? kinds.indexOf(other.kind)));
    const name = (/** @type {Item} */ item) =>
      item.kind === "tenure" ? `held by ${item.label}` : LOOKS[item.kind].name;
    byId(`${group}-legend`).replaceChildren(
      ...samples.map((item) => element("li", "sample", swatch(item), name(item))),
    );
    byId(`${group}-group`).hidden = its.length === 0;
  }
}

function showKeys() {
  const filter = /** @type {HTMLInputElement} */ (byId("filter"));
  const matching = lanes.keys.filter((lane) => lane.name.toLowerCase().includes(filter.value.toLowerCase()));
  matching.sort((one, other) => Number(other.name === filter.value) - Number(one.name === filter.value));
  timeline.fill(byId("keys"), matching.slice(0, SHOWN_KEYS));
  byId("key-filter").hidden = lanes.keys.length <= SHOWN_KEYS;
  byId("key-count").textContent = `${Math.min(matching.length, SHOWN_KEYS)} of ${count(lanes.keys.length)} keys shown`;
  timeline.draw();
}

function showTimeline() {
  timeline.fill(byId("servers"), lanes.servers);
  timeline.fill(byId("clients"), lanes.clients);
  showLegends();
  showKeys();
  byId("filter").addEventListener("input", showKeys);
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
showPauses();
showTimeline();
showCharts();
const firstCulprit = lanes.calls[report.violations[0]?.calls[0] ?? -1];
if (firstCulprit) view.pick(firstCulprit);
