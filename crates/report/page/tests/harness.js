// Starts `control` and Chromium for a test, and ends them with it. CONTROL and CHROMIUM name other programs.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

const CONTROL = process.env.CONTROL ?? fileURLToPath(new URL("../../../../target/debug/control", import.meta.url));
const QUIET = "gpu quic background-networking component-update sync".split(" ").map((name) => `--disable-${name}`);
const PATIENCE = 90_000;

export const HOSTILE_KEY = "</script><b>x";

export const text = (page, selector) => page.locator(selector).innerText();
export const lane = (page, name) => page.getByLabel(`Lane of ${name}`, { exact: true });
export const range = async (page) => (await text(page, "#range")).match(/[\d.]+/g).map(Number);

function isFree(port) {
  return new Promise((resolve) => {
    const server = createServer().once("error", () => resolve(false));
    server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
  });
}

/** A temporary folder, in which commands run. */
export class Site {
  constructor(test) {
    this.folder = mkdtempSync(join(tmpdir(), "dadtkv-page-"));
    this.running = [];
    test.after(async () => {
      for (const { child } of this.running) child.kill("SIGINT");
      await Promise.all(this.running.map(({ ended }) => ended));
      rmSync(this.folder, { recursive: true });
    });
  }

  path = (name) => join(this.folder, name);
  read = (name) => readFileSync(this.path(name), "utf8");
  write = (name, text) => writeFileSync(this.path(name), text);
  reportIn = (folder) => pathToFileURL(this.path(`${folder}/report.html`)).href;

  /** Writes the configuration, with a free port for each server. These lie below the ports of outgoing connections. */
  async configure(text) {
    const ports = [];
    for (let port = 11_000 + (process.pid % 40) * 20; ports.length < 12; port++)
      if (await isFree(port)) ports.push(port);
    this.write(
      "configuration.txt",
      text.replace(/^(P \S+ [TL])( .*)?$/gm, (_, start) => `${start} 127.0.0.1:${ports.pop()}`),
    );
  }

  start(...words) {
    const child = spawn(CONTROL, words, { cwd: this.folder, stdio: ["ignore", "pipe", "pipe"] });
    const started = { child, output: "", ended: once(child, "close").then(([code]) => code) };
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (data) => {
        started.output += data;
      });
    }
    started.says = async (pattern) => {
      while (!pattern.test(started.output)) {
        assert.equal(child.exitCode, null, started.output);
        await new Promise((resolve) => setTimeout(resolve, 20));
      }
      return started.output.match(pattern);
    };
    this.running.push(started);
    return started;
  }

  async control(code, ...words) {
    const started = this.start(...words);
    assert.equal(await started.ended, code, started.output);
  }
}

/** Opens `url`. The test fails on any error in the console, and on any request but for `url` and what is under it. */
export async function open(test, url, options = {}) {
  const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
  const browser = await chromium.launch({ executablePath, args: [...QUIET, "--no-first-run"] });
  const page = await browser.newPage({ viewport: { width: 1360, height: 900 }, ...options });
  const troubles = [];
  page.setDefaultTimeout(PATIENCE);
  page.on("console", (message) => message.type() === "error" && troubles.push(message.text()));
  page.on("pageerror", (error) => troubles.push(error));
  page.on("request", (request) => request.url().startsWith(url) || troubles.push(request.url()));
  test.after(() => browser.close());
  await page.goto(url);
  return { page, assertQuiet: () => assert.deepEqual(troubles, []) };
}
