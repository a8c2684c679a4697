// Turns the report into lanes of items.

import { count } from "./dom.js";

/** @type {(one: Item, other: Item) => number} */
const byStart = (one, other) => one.from - other.from;

/** Marks have the first row. Each band takes the first row in which it covers no other. @type {(server: RunReport["servers"][0]) => Lane} */
function serverLane({ name, role, bands, marks }) {
  /** @type {number[]} */
  const ends = marks.length ? [Number.POSITIVE_INFINITY] : [];
  const items = bands.map((band) => ({ ...band, row: 0 })).sort(byStart);
  for (const band of items) {
    const free = ends.findIndex((end) => end <= band.from);
    band.row = free < 0 ? ends.length : free;
    ends[band.row] = band.until;
  }
  const all = [...items, ...marks.map((mark) => ({ ...mark, row: 0 }))];
  return { name, role, rows: Math.max(ends.length, 1), items: all.sort(byStart) };
}

/** @type {(report: RunReport) => { servers: Lane[], clients: Lane[], keys: Lane[], calls: Item[] }} */
export function lanesOf(report) {
  const culprits = new Set(report.violations.flatMap((violation) => violation.calls));
  const calls = report.details.calls.map((call, place) => {
    const isPause = call.outcome === "committed" && call.why !== undefined;
    /** @type {CallKind} */
    const kind = culprits.has(place) ? "culprit" : isPause ? "pause" : call.outcome;
    return { kind, from: call.from, until: call.until, row: 0, call };
  });
  const clients = report.clients.map((name, client) => {
    return { name, role: "", rows: 1, items: calls.filter((item) => item.call.client === client).sort(byStart) };
  });
  const keys = report.keys.map(({ name, tenures, dropped = [] }) => {
    /** @type {Item[]} */
    const items = tenures.map(([from, until, holder]) => {
      const label = report.servers[holder]?.name;
      return { kind: "tenure", from, until, row: 0, holder, label, text: `${label} held the lease on ${name}` };
    });
    for (const [from, until, number] of dropped) {
      const text = `Short leases on ${name} that are not drawn: ${count(number)}`;
      items.push({ kind: "dropped", from, until, row: 0, text });
    }
    return { name, role: "", rows: 1, items: items.sort(byStart) };
  });
  const isShown = (/** @type {Lane} */ lane) => lane.items.length > 0 || !lane.name.startsWith("(");
  const network = report.network.length ? [{ name: "Network", role: "", bands: report.network, marks: [] }] : [];
  return { servers: [...network, ...report.servers].map(serverLane), clients: clients.filter(isShown), keys, calls };
}
