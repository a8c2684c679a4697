// The live page: asks its server for the cluster's state, again and again.

import { chart } from "./chart.js";
import { byId, count, element, showTotals } from "./dom.js";

const PERIOD = 500;
const KEPT_POINTS = 240;
const SIGNS = { up: "●", "not ready": "◐", "not answering": "?", down: "✕" };

/** @type {[at: number[], rate: number[]]} */
const points = [[], []];
const plot = chart(byId("throughput"), points, { lines: [["committed", "blue"]], unit: "/s" });

/** Commits a second at `server` since the state before. @type {(server: LiveServer, now: LiveState, before?: LiveState) => number} */
function rate(server, now, before) {
  const earlier = before?.servers.find((it) => it.name === server.name)?.tm;
  if (!server.tm || !earlier || !before || now.at <= before.at) return 0;
  // A TM that has restarted counts from 0.
  const commits = server.tm.commitCount - (server.tm.commitCount < earlier.commitCount ? 0 : earlier.commitCount);
  return Math.round((commits * 1000) / (now.at - before.at));
}

/** @type {(server: LiveServer, cells: (Node | string)[]) => HTMLElement} */
function row(server, cells) {
  const suspicions = server.suspected?.length ? `, suspects ${server.suspected.join(", ")}` : "";
  const state = element(
    "td",
    server.state === "up" ? "well" : "unwell",
    `${SIGNS[server.state]} ${server.state}${suspicions}`,
  );
  const name = element(
    "th",
    "",
    server.name,
    element("small", "", server.tm?.partition ? ` in ${server.tm.partition}` : ""),
  );
  return element("tr", "", name, state, ...[0, 1, 2, 3].map((place) => element("td", "", cells[place] ?? "")));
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

/** @type {(now: LiveState, before?: LiveState) => void} */
function show(now, before) {
  const tms = now.servers.filter((server) => server.tier === "TM");
  const total = tms.reduce((sum, server) => sum + rate(server, now, before), 0);
  const leader = now.servers.find((server) => server.lm?.leader === server.name);
  showTotals([
    ["servers up", `${now.servers.filter((server) => server.state === "up").length} of ${now.servers.length}`],
    ["LM leader", leader?.name ?? "none"],
    ["commits a second", count(total)],
    ["slot", now.slot ? count(now.slot) : "none"],
  ]);
  byId("tms").replaceChildren(...tms.map((server) => tmRow(server, rate(server, now, before))));
  byId("lms").replaceChildren(...now.servers.filter((server) => server.tier === "LM").map(lmRow));
  const news = now.news.map(([at, line]) =>
    element("li", "", element("small", "", `${(at / 1000).toFixed(1)} s`), line),
  );
  byId("news").replaceChildren(...news);
  if (!before) return;
  points[0].push(now.at);
  points[1].push(total);
  for (const column of points) column.splice(0, column.length - KEPT_POINTS);
  plot.setData(points);
}

/** @type {(before?: LiveState) => Promise<void>} */
async function poll(before) {
  /** @type {LiveState | undefined} */
  const now = await fetch("state.json")
    .then((response) => response.json())
    .catch(() => undefined);
  byId("lost").hidden = now !== undefined;
  if (now && now.at !== before?.at) show(now, before);
  // Once it is gone, whatever answers at this port is another cluster.
  if (now) setTimeout(poll, PERIOD, now);
}

document.title = "DADTKV, live";
poll();
