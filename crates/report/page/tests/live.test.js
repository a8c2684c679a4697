import assert from "node:assert/strict";
import { test } from "node:test";
import { HOSTILE_KEY, open, Site } from "./harness.js";

const SERVERS = "P TM1 T\nP TM2 T\nP TM3 T\nP LM1 L\nP LM2 L\nP LM3 L\n";
const ADDRESS = /The live page is at (\S+)/;

const shows = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

test("the live page of up follows the crash of a holder and of the leader", async (t) => {
  const site = new Site(t);
  await site.configure(SERVERS);
  const up = site.start("up", "configuration.txt", "--data", "data", "--live");
  const [, url] = await up.says(ADDRESS);
  await up.says(/The cluster is ready/);
  const kill = async (name) => process.kill(Number((await up.says(new RegExp(`${name} .* pid (\\d+)`)))[1]), "SIGKILL");
  const { page, assertQuiet } = await open(t, url);
  await shows(page, "#totals", "6 of 6");
  await site.control(0, "put", HOSTILE_KEY, "1", "--via", "TM1");
  await shows(page, "#tms tr", /^TM1● up.*<\/script><b>x$/);

  await kill("TM1");
  await shows(page, "#tms tr", "TM1✕ down");
  await site.control(0, "put", HOSTILE_KEY, "2", "--via", "TM2");
  await shows(page, "#tms tr", /^TM2● up.*<\/script><b>x$/);
  await shows(page, "#news li", "TM2 sealed log 1 of TM1");

  const leader = await page.locator("#lms tr", { hasText: "★ leader" }).locator("th").innerText();
  await kill(leader);
  await shows(page, "#lms tr", new RegExp(`^(?!${leader}).*★ leader`));
  assert.equal(await page.locator("b").count(), 0);
  assertQuiet();

  up.child.kill("SIGINT");
  await page.getByText("The cluster has stopped").waitFor();
});

test("the live page of run shows a scripted crash, and the commits that go on", async (t) => {
  const site = new Site(t);
  site.write("c.txt", 'T () (<"k",1>)\nW 10\n');
  await site.configure(`${SERVERS}P c C c.txt\nS 200\nD 1000\nF 4 C N N N N N\n`);
  const [, url] = await site.start("run", "configuration.txt", "--out", "out", "--live").says(ADDRESS);
  const { page, assertQuiet } = await open(t, url);
  await shows(page, "#news li", /TM1 (is killed|stays down)/);
  await shows(page, "#tms tr", "TM1✕ down");
  await shows(page, "#totals div", /^commits a second[1-9]/);
  assertQuiet();
});
