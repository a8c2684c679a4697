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

test("the live page shows each silence and the age of its data, recovers, and says what is removed", async (t) => {
  const site = new Site(t);
  await site.configure(SERVERS);
  const up = site.start("up", "configuration.txt", "--data", "data", "--live");
  const [, url] = await up.says(ADDRESS);
  await up.says(/The cluster is ready/);
  const pid = async (name) => Number((await up.says(new RegExp(`${name} .* pid (\\d+)`)))[1]);
  const { page } = await open(t, url);
  await shows(page, "#totals", "6 of 6");
  await shows(page, "#age", /as of [\d.]+ s ago/);

  await t.test("a frozen server", async () => {
    process.kill(await pid("TM2"), "SIGSTOP");
    await shows(page, "#tms tr", /^TM2\? not answering for ([2-9]|\d\d)\.\d\ss/);
    await shows(page, "#totals", "5 of 6");
    process.kill(await pid("TM2"), "SIGCONT");
    await shows(page, "#tms tr", "TM2● up");
  });

  await t.test("a hang of the command that serves the page", async (t) => {
    up.child.kill("SIGSTOP");
    t.after(() => up.child.kill("SIGCONT"));
    await shows(page, "#tms tr", "TM1? last seen up");
    await shows(page, "#age", /as of ([3-9]|\d\d)\.\d s ago/);
    assert.ok(await page.locator("#lost").isVisible());
    assert.equal(await page.getByText("● up").count(), 0);
    up.child.kill("SIGCONT");
    await shows(page, "#totals", "6 of 6");
    await page.locator("#lost").waitFor({ state: "hidden" });
  });

  await t.test("one failed request", async () => {
    await Promise.all([
      page.waitForEvent("requestfailed"),
      page.route("**/state.json", (it) => it.abort(), { times: 1 }),
    ]);
    await site.control(0, "put", "later", "1");
    await shows(page, "#tms code", "later");
  });

  await t.test("a server that is removed, alive or dead", async () => {
    await site.control(0, "member", "remove", "TM3");
    await shows(page, "#tms tr", "TM3– removed");
    await shows(page, "#news li", "TM3 was removed from the cluster");
    assert.equal(await page.getByText("died unasked").count(), 0);
    process.kill(await pid("LM3"), "SIGKILL");
    await shows(page, "#lms tr", "LM3✕ down");
    await site.control(0, "member", "remove", "LM3");
    await shows(page, "#lms tr", "LM3– removed");
    await shows(page, "#totals", "4 of 4");
  });
});
