// The live page: asks its server for the cluster's state, again and again.

import { chart } from "./chart.js";
import { byId, count, duration, element, showTotals } from "./dom.js";

const PERIOD = 500;
/** How long a request may take, and how old the data may be before the page says so. */
const PATIENCE = 2000;
const KEPT_POINTS = 240;
const SIGNS = { up: "●", "not ready": "◐", "not answering": "?", down: "✕", removed: "–" };

/** @type {[at: number[], rate: number[]]} */
const points = [[], []];
const plot = chart(byId("throughput"), points, { lines: [["committed", "blue"]], unit: "/s" });

/** The last two states, and when the page got the later one. @type {{ now: LiveState, before?: LiveState, gotAt: number } | undefined} */
let seen;

const age = () => performance.now() - (seen?.gotAt ?? 0);
const isStale = () => age() > PATIENCE;

/** Commits a second at `server` since the state before. @type {(server: LiveServer, before?: LiveState) => number} */
function rate({ name, tm, at = 0 }, before) {
  const { tm: earlier, at: earlierAt = 0 } = before?.servers.find((it) => it.name === name) ?? {};
  if (!tm || !earlier || at <= earlierAt) return 0;
  // A TM that has restarted counts from 0.
  const commits = tm.commitCount - (tm.commitCount < earlier.commitCount ? 0 : earlier.commitCount);
  return Math.round((commits * 1000) / (at - earlierAt));
}

/** @type {(server: LiveServer) => HTMLElement} */
function stateCell({ state, suspected = [], silentSince }) {
  if (isStale()) return element("td", "faint", `? last seen ${state}`);
  const silence = silentSince === undefined ? "" : ` for ${duration((seen?.now.at ?? 0) - silentSince)}`;
  const suspicions = suspected.length ? `, suspects ${suspected.join(", ")}` : "";
  const style = state === "up" ? "well" : state === "removed" ? "faint" : "unwell";
  return element("td", style, `${SIGNS[state]} ${state}${silence}${suspicions}`);
}

/** @type {(server: LiveServer, cells: (Node | string)[]) => HTMLElement} */
function row(server, cells) {
  const partition = element("small", "", server.tm?.partition ? ` in ${server.tm.partition}` : "");
  const rest = [0, 1, 2, 3].map((place) => element("td", "", cells[place] ?? ""));
  return element("tr", isStale() ? "stale" : "", element("th", "", server.name, partition), stateCell(server), ...rest);
}

/** @type {(server: LiveServer, commits: number) => HTMLElement} */
function tmRow(server, commits) {
  const { tm } = server;
  if (!tm) return row(server, []);
  const more = tm.leaseCount > tm.leases.length ? `and ${count(tm.leaseCount - tm.leases.length)} more` : "";
  const leases = element(
    "span",
    "",
    ...tm.leases.map((key) => element("code", "", key)),
    tm.leaseCount ? more : "none",
  );
  return row(server, [count(commits), count(tm.lag), count(tm.keyCount), leases]);
}

/** @type {(server: LiveServer) => HTMLElement} */
function lmRow(server) {
  const { lm } = server;
  if (!lm) return row(server, []);
  const role = lm.leader === server.name ? "★ leader" : lm.leader ? `follows ${lm.leader}` : "knows no leader";
  return row(server, [role, count(lm.epoch), count(lm.requestCount)]);
}

/** @type {(now: LiveState, before?: LiveState) => number} */
const totalRate = (now, before) => now.servers.reduce((sum, server) => sum + rate(server, before), 0);

function showAge() {
  byId("lost").hidden = !isStale();
  byId("age").textContent = seen ? `as of ${(age() / 1000).toFixed(1)} s ago` : "";
}

function show() {
  showAge();
  if (!seen) return;
  const { now, before } = seen;
  const members = now.servers.filter((server) => server.state !== "removed");
  const leader = now.servers.find((server) => server.lm?.leader === server.name);
  /** @type {[string, string][]} */
  const totals = [
    ["servers up", `${members.filter((server) => server.state === "up").length} of ${members.length}`],
    ["LM leader", leader?.name ?? "none"],
    ["commits a second", count(totalRate(now, before))],
    ["slot", now.slot ? count(now.slot) : "none"],
  ];
  showTotals(totals.map(([label, value]) => [label, isStale() ? "?" : value]));
  const tier = (/** @type {string} */ name) => now.servers.filter((server) => server.tier === name);
  byId("tms").replaceChildren(...tier("TM").map((server) => tmRow(server, rate(server, before))));
  byId("lms").replaceChildren(...tier("LM").map(lmRow));
  const news = now.news.map(([at, line]) =>
    element("li", "", element("small", "", `${(at / 1000).toFixed(1)} s`), line),
  );
  byId("news").replaceChildren(...news);
}

/** @param {LiveState} now */
function take(now) {
  // A cluster that has come in the place of the last one starts a new chart.
  const before = seen?.now.cluster === now.cluster ? seen.now : undefined;
  seen = { now, before, gotAt: performance.now() };
  points[0].push(now.at);
  points[1].push(totalRate(now, before));
  for (const column of points) column.splice(0, before ? column.length - KEPT_POINTS : column.length);
  plot.setData(points);
  show();
}

async function poll() {
  /** @type {LiveState | undefined} */
  const now = await fetch("state.json", { signal: AbortSignal.timeout(PATIENCE) })
    .then((response) => (response.ok ? response.json() : undefined))
    .catch(() => undefined);
  setTimeout(poll, PERIOD);
  if (now?.servers) take(now);
}

document.title = "DADTKV, live";
setInterval(() => (isStale() && byId("lost").hidden ? show() : showAge()), PERIOD / 2);
poll();
