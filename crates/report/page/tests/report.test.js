import assert from "node:assert/strict";
import { appendFileSync, mkdirSync, statSync } from "node:fs";
import { test } from "node:test";
import { HOSTILE_KEY, lane, open, range, Site, text } from "./harness.js";

const HEADER = `${JSON.stringify({ format: "dadtkv-history", version: 1 })}\n`;

const span = async (page) => range(page).then(([from, until]) => until - from);
const picture = (page, name) => lane(page, name).evaluate((canvas) => canvas.toDataURL());

function lines(number, fromMs, untilMs, call, end) {
  const id = `${number.toString(16)}-1`;
  const records = [
    { call: { id, atNs: fromMs * 1e6, client: "c", ...call } },
    { end: { id, atNs: untilMs * 1e6, ...end } },
  ];
  return records.map((record) => `${JSON.stringify(record)}\n`).join("");
}

test("the demo's report", async (t) => {
  const site = new Site(t);
  await site.control(0, "demo");
  await site.configure(site.read("configuration.txt"));
  await site.control(0, "run", "configuration.txt", "--out", "out");

  await t.test("gives the verdict, and leads from a pause to its transaction", async (t) => {
    const { page, assertQuiet } = await open(t, site.reportIn("out"));
    assert.match(await text(page, "#verdict"), /Verdict: good/);
    assert.equal(await page.locator(".uplot").count(), 2);
    const whole = await span(page);
    await page
      .getByRole("button", { name: /TM\d waited .* for \w+: TM\d .*in slot \d, and (TM\d )?sealed its log/ })
      .first()
      .click();
    assert.ok((await span(page)) < whole / 2);
    assert.match(
      await text(page, "#details"),
      /sealed its log.*Where its time went.*waiting for a seal.*Reads.*Writes/s,
    );
    assertQuiet();
  });

  await t.test("zooms and picks with the pointer", async (t) => {
    const { page, assertQuiet } = await open(t, site.reportIn("out"));
    await lane(page, "shop").scrollIntoViewIfNeeded();
    const [{ x, y, width }, [, end], before] = [
      await lane(page, "shop").boundingBox(),
      await range(page),
      await picture(page, "shop"),
    ];
    await page.mouse.move(x + 0.85 * width, y + 10);
    await page.mouse.down();
    await page.mouse.move(x + 0.95 * width, y + 10);
    await page.mouse.up();
    assert.deepEqual(
      (await range(page)).map((at) => Math.round((100 * at) / end)),
      [85, 95],
    );
    assert.notEqual(await picture(page, "shop"), before);
    await page.getByRole("button", { name: "Whole run" }).click();
    assert.deepEqual(await range(page), [0, end]);
    await lane(page, "shop").click({ position: { x: 1, y: 10 } });
    assert.match(await text(page, "#details"), /A transaction of shop.*Committed.*waiting for a majority.*apples = /s);
    assertQuiet();
  });

  await t.test("works from the keyboard alone", async (t) => {
    const { page, assertQuiet } = await open(t, site.reportIn("out"));
    const press = async (...keys) => {
      for (const key of keys) await page.keyboard.press(key);
    };
    for (let count = 0; (await page.evaluate(() => document.activeElement.ariaLabel)) !== "Lane of TM1"; count++) {
      assert.ok(count < 200, "Tab does not reach the lanes");
      await press("Tab");
    }
    await press("ArrowRight");
    assert.match(await text(page, "#details"), /^TM1 /);
    await press(...Array(6).fill("ArrowDown"), "ArrowRight");
    const [first, whole] = [await text(page, "#details"), await span(page)];
    assert.match(first, /A transaction of shop/);
    await press("ArrowRight", "+");
    assert.notEqual(await text(page, "#details"), first);
    assert.ok(Math.abs((await span(page)) - whole / 2) < 0.01);
    await press("ArrowLeft");
    assert.equal(await text(page, "#details"), first);
    assertQuiet();
  });

  await t.test("follows the scheme to dark", async (t) => {
    const { page, assertQuiet } = await open(t, site.reportIn("out"));
    const light = await picture(page, "apples");
    await page.emulateMedia({ colorScheme: "dark" });
    await page.waitForFunction(
      (old) => document.querySelector('[aria-label="Lane of apples"]').toDataURL() !== old,
      light,
    );
    assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(20, 24, 29)");
    assertQuiet();
  });
});

test("a key that looks like markup shows as its characters, and many keys get a filter", async (t) => {
  const site = new Site(t);
  const keys = [HOSTILE_KEY, ...Array.from({ length: 20 }, (_, number) => `k${number}`)];
  site.write("c.txt", `T ("${HOSTILE_KEY}") (${keys.map((key) => `<"${key}",1>`)})\n`);
  await site.configure("P TM1 T\nP LM1 L\nP c C c.txt\nS 1\nD 600000\n");
  await site.control(0, "run", "configuration.txt", "--once", "--out", "out");
  const { page, assertQuiet } = await open(t, site.reportIn("out"));
  assert.equal(await text(page, "#key-count"), "12 of 21 keys shown");
  await page.getByLabel("Filter keys").fill("SCRIPT");
  assert.equal(await text(page, "#keys bdi"), HOSTILE_KEY);
  await lane(page, "c").press("ArrowRight");
  assert.ok((await text(page, "#details")).includes(`${HOSTILE_KEY} is absent`));
  assert.equal(await page.locator("b").count(), 0);
  assertQuiet();
});

test("a bad verdict leads to the transactions at fault", async (t) => {
  const site = new Site(t);
  const write = lines(
    1,
    10,
    20,
    { writes: [{ key: HOSTILE_KEY, value: 5 }] },
    { outcome: "committed", version: 1, asOf: 0 },
  );
  const read = lines(2, 900, 910, { reads: [HOSTILE_KEY] }, { outcome: "committed", reads: [null], asOf: 0 });
  site.write("history.jsonl", HEADER + write + read);
  await site.control(1, "report", ".");
  const { page, assertQuiet } = await open(t, site.reportIn("."));
  assert.match(await text(page, "#verdict"), /Verdict: bad/);
  assert.ok((await text(page, "#violations")).includes(HOSTILE_KEY));
  await page.getByRole("button", { name: /at 0.890/ }).click();
  assert.match(await text(page, "#details"), /violation: Stale read.*is absent.*line 4/s);
  assertQuiet();
});

test("a history alone shows its pause and what a scan read, and no figures on leases", async (t) => {
  const site = new Site(t);
  const write = lines(1, 10, 20, { writes: [{ key: "k", value: 5 }] }, { outcome: "committed", version: 1, asOf: 0 });
  const scanned = [["k", { value: 5, version: 1, writer: "1-1" }]];
  const scan = lines(2, 30, 934, { scan: { start: "" } }, { outcome: "committed", scanned, asOf: 1 });
  site.write("history.jsonl", HEADER + write + scan);
  await site.control(0, "report", ".");
  const { page, assertQuiet } = await open(t, site.reportIn("."));
  assert.doesNotMatch(await text(page, "#totals"), /lease|sealed/);
  await page.getByRole("button", { name: /took 904 ms/ }).click();
  assert.match(await text(page, "#details"), /Reads\s+a scan of all keys, which found 1 key\s+k = 5/);
  assertQuiet();
});

test("a million transactions make a report under 10 MB, which has every slow one", async (t) => {
  const site = new Site(t);
  mkdirSync(site.path("out"));
  site.write("out/history.jsonl", HEADER);
  for (let first = 1; first <= 1e6; first += 1000) {
    const call = (_, place) => {
      const [number, writes] = [first + place, [{ key: `k${place}`, value: first }]];
      return lines(
        number,
        number,
        number + (place ? 1 : 150),
        { writes },
        { outcome: "committed", version: number, asOf: number - 1 },
      );
    };
    appendFileSync(site.path("out/history.jsonl"), Array.from({ length: 1000 }, call).join(""));
  }
  await site.control(0, "report", "out");
  assert.ok(statSync(site.path("out/report.html")).size < 10e6);
  const { page, assertQuiet } = await open(t, site.reportIn("out"));
  assert.match(await text(page, "#notes"), /10,000 of 1,000,000 transactions.*keeps all 1,000 /);
  assertQuiet();
});
