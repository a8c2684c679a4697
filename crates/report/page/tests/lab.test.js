import assert from "node:assert/strict";
import { test } from "node:test";
import { lane, open, range, Site, text } from "./harness.js";

const simulate = (site, code, path, ...options) =>
  site.control(code, "run", path, "--simulate", "--seed", "1", "--out", "out", ...options);

async function assertInWindow(page, locator) {
  const [box, window] = [await locator.boundingBox(), page.viewportSize()];
  assert.ok(box.x >= 0 && box.x + box.width <= window.width && box.y >= 0 && box.y + box.height <= window.height + 1);
  return box;
}

test("the report of a split", async (t) => {
  const site = new Site(t);
  await site.control(0, "demo");
  await simulate(site, 0, "examples/lab/split-brain/configuration.txt");

  await t.test("has one band for it, and lists the expectations", async (t) => {
    const { page, assertQuiet } = await open(t, site.reportIn("out"));
    assert.match(await text(page, "#verdict"), /good.*hold: 3 of 3.*simulated from seed 1/s);
    assert.match(await text(page, "#expectations"), /E 2-4 commits left = 0\s+✓ holds\s+0\s+\S+configuration.txt:\d+/);
    await lane(page, "Network").press("ArrowRight");
    const details = await text(page, "#details");
    assert.match(details, /split into TM1 LM1 left \| TM2 TM3 LM2 LM3 right in slots 2 to 4.*for 2.4\ss/s);
    await lane(page, "Network").press("ArrowRight");
    assert.equal(await text(page, "#details"), details);
    assertQuiet();
  });

  await t.test("zooms to a slot that is clicked or chosen", async (t) => {
    const { page, assertQuiet } = await open(t, site.reportIn("out"));
    const { width } = await page.locator("#axis").boundingBox();
    await page.locator("#axis").click({ position: { x: (2.5 / 7) * width, y: 28 } });
    assert.deepEqual(await range(page), [1.6, 2.4]);
    await page.getByLabel("Zoom to a slot").selectOption({ label: "slot 5" });
    assert.deepEqual(await range(page), [3.2, 4]);
    assertQuiet();
  });

  for (const width of [800, 390]) {
    await t.test(`shows what is picked beside its lane in a window of ${width} pixels`, async (t) => {
      const { page, assertQuiet } = await open(t, site.reportIn("out"), { viewport: { width, height: 700 } });
      await page.locator("#pauses li.longest button").click();
      assert.match(await text(page, "#details"), /A transaction of left/);
      const picked = await assertInWindow(page, lane(page, "left"));
      const details = await assertInWindow(page, page.locator("#details"));
      assert.ok(picked.y + picked.height <= details.y);
      assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
      assertQuiet();
    });
  }
});

test("the longest of several pauses is marked", async (t) => {
  const site = new Site(t);
  await site.control(0, "demo");
  await simulate(site, 0, "examples/lab/transfers/configuration.txt");
  const { page, assertQuiet } = await open(t, site.reportIn("out"));
  const milliseconds = (pause) => {
    const [, number, unit] = pause.match(/([\d.]+)\s(m?s) in all/);
    return number * (unit === "s" ? 1000 : 1);
  };
  const lengths = (await page.locator("#pauses li").allInnerTexts()).map(milliseconds);
  const marked = await text(page, "#pauses li.longest");
  assert.match(marked, /^longest /);
  assert.equal(milliseconds(marked), Math.max(...lengths));
  assert.ok(Math.min(...lengths) < milliseconds(marked));
  assertQuiet();
});

test("a run without a safeguard shows its anomaly and the expectation that fails", async (t) => {
  const site = new Site(t);
  site.write("c.txt", 'T () (<"k",1>)\nAT 3\nT ("k") ()\nEXPECT "k" = 1\nLOOP\n');
  await site.configure("P TM1 T\nP LM1 L\nP c C c.txt\nS 3\nD 500\nF 2 TM1=C\nF 3 TM1=N\n");
  await simulate(site, 1, "configuration.txt", "--break", "fsync");
  const { page, assertQuiet } = await open(t, site.reportIn("out"));
  assert.match(await text(page, "#verdict"), /bad.*do not hold: 1 of 1.*"fsync" taken away/s);
  assert.match(await text(page, "#violations"), /Stale read/);
  assert.match(await text(page, "#expectations"), /✕ fails\s+absent\s+c.txt:4/);
  assertQuiet();
});

test("many keys with long names can be told apart, found and paged through", async (t) => {
  const site = new Site(t);
  const stem = "tenant/north-east/warehouse/aisle/shelf/item-";
  site.write("c.txt", `T () (${Array.from({ length: 30 }, (_, number) => `<"${stem}${number}",1>`)})\n`);
  await site.configure("P TM1 T\nP LM1 L\nP c C c.txt\nS 1\nD 1000\n");
  await simulate(site, 0, "configuration.txt", "--once");
  const { page, assertQuiet } = await open(t, site.reportIn("out"), { viewport: { width: 800, height: 700 } });
  const names = () => page.locator("#keys bdi").allInnerTexts();
  const isCut = (name) => name.scrollWidth > name.clientWidth || name.scrollHeight > name.clientHeight + 1;
  assert.equal(await page.locator("#keys .name").first().evaluate(isCut), false);

  const [next, seen] = [page.getByRole("button", { name: "Next keys" }), new Set(await names())];
  while (await next.isEnabled()) {
    await next.click();
    for (const name of await names()) seen.add(name);
  }
  assert.equal(seen.size, 30);
  assert.match(await text(page, "#key-filter"), /6 of 30 keys shown.*page 3 of 3/s);

  await page.getByLabel("Filter keys").fill(`${stem}1`);
  assert.equal(await text(page, "#key-count"), "11 of 11 matching keys shown, out of 30");
  await page.getByLabel("Exact name").check();
  assert.deepEqual(await names(), [`${stem}1`]);
  assertQuiet();
});

test("a stretch whose leases are left out differs from one with no lease", async (t) => {
  const site = new Site(t);
  const lines = (all) => all.map((line) => `${JSON.stringify(line)}\n`).join("");
  const cast = { tms: ["TM1", "TM2"].map((name) => ({ name })), lms: [], clients: [], perSlotEpochs: false };
  const event = (ms, who, Event) => ({ atNs: ms * 1e6, who, fact: { Event } });
  const grant = (ms, number) => event(ms, `TM${1 + (number % 2)}`, { Granted: { keys: ["hot"], key_count: 1 } });
  const events = [
    { atNs: 0, who: "", fact: { Slot: 1 } },
    ...Array.from({ length: 30_000 }, (_, number) => grant(2 * number, number)),
    ...Array.from({ length: 30_000 }, (_, number) => grant(60_000 + number, number)),
    event(90_000, "TM2", { Released: { keys: ["hot"] } }),
    { atNs: 120e9, who: "", fact: "Lifted" },
  ];
  site.write("history.jsonl", lines([{ format: "dadtkv-history", version: 1 }]));
  site.write("events.jsonl", lines([{ format: "dadtkv-events", version: 1, cast }, ...events]));
  await site.control(0, "report", ".");
  const { page, assertQuiet } = await open(t, site.reportIn("."));
  const isDrawn = (canvas, share) =>
    canvas.getContext("2d").getImageData(share * canvas.width, canvas.height / 2, 1, 1).data[3] > 0;
  const drawn = await Promise.all([0.25, 0.6, 0.9].map((share) => lane(page, "hot").evaluate(isDrawn, share)));
  assert.deepEqual(drawn, [true, true, false]);
  await lane(page, "hot").click({ position: { x: 0.6 * (await lane(page, "hot").boundingBox()).width, y: 10 } });
  assert.match(await text(page, "#details"), /not drawn: 30,000/);
  assertQuiet();
});
