// The lanes on the screen, and what the pointer and the keyboard do in them.

import { byId, colour, element } from "./dom.js";
import { blank, paint, ROW_HEIGHT } from "./paint.js";

/** How many pixels a click may miss by, and how many make a drag. */
const SLACK = 6;

export class Timeline {
  /** @type {Map<HTMLCanvasElement, Lane>} */
  #lanes = new Map();
  /** The stretch that is being dragged over. @type {[number, number] | undefined} */
  #dragged;
  #axis = /** @type {HTMLCanvasElement} */ (byId("axis"));
  #width = 1;

  /** @param {RunReport} report @param {import("./view.js").View} view */
  constructor(report, view) {
    this.slots = report.slots;
    this.view = view;
    this.#axis.style.cursor = this.slots.length ? "zoom-in" : "";
    this.#axis.addEventListener("click", (event) => this.zoomToSlotAt(this.#time(event.offsetX)));
  }

  /** @param {number} at */
  zoomToSlotAt(at) {
    const place = this.slots.findLastIndex(([, began]) => began <= at);
    const [slot, next] = [this.slots[place], this.slots[place + 1]];
    if (slot) this.view.show(slot[1], next?.[1] ?? this.view.length);
  }

  /** Puts `lanes` in `parent`, in place of those that it had. @type {(parent: HTMLElement, lanes: Lane[]) => void} */
  fill(parent, lanes) {
    for (const canvas of parent.querySelectorAll("canvas")) this.#lanes.delete(canvas);
    const rows = lanes.map((lane) => {
      const canvas = Object.assign(element("canvas", ""), { tabIndex: 0, role: "application" });
      canvas.ariaLabel = `Lane of ${lane.name}`;
      this.#listen(canvas, lane);
      this.#lanes.set(canvas, lane);
      const name = element("div", "name", element("bdi", "", lane.name), element("small", "", lane.role));
      return element("div", "lane", name, canvas);
    });
    parent.replaceChildren(...rows);
  }

  /** Gives the keyboard to the lane of `item`. @param {Item} item */
  focus(item) {
    const [canvas] = [...this.#lanes].find(([, lane]) => lane.items.includes(item)) ?? [];
    canvas?.focus({ preventScroll: true });
    canvas?.scrollIntoView({ block: "nearest" });
  }

  /** @type {(at: number) => number} */
  #x = (at) => ((at - this.view.from) / this.view.span) * this.#width;

  /** @type {(x: number) => number} */
  #time = (x) => this.view.from + (x / this.#width) * this.view.span;

  draw() {
    this.#width = this.#axis.clientWidth || 1;
    const slots = this.#slotsInSight();
    this.#drawAxis(slots);
    for (const [canvas, lane] of this.#lanes) this.#drawLane(canvas, lane, slots);
  }

  /** Those with room for their names, each with its place. @returns {[slot: number, x: number][]} */
  #slotsInSight() {
    const first = this.slots.findLastIndex(([, at]) => at <= this.view.from);
    /** @type {[slot: number, x: number][]} */
    const shown = [];
    for (const [slot, at] of this.slots.slice(Math.max(first, 0))) {
      const [x, last] = [this.#x(at), shown.at(-1)?.[1] ?? Number.NEGATIVE_INFINITY];
      if (x > this.#width) break;
      if (last < 0 && x < 56) shown.pop();
      if (last < 0 || x >= last + 56) shown.push([slot, x]);
    }
    return shown;
  }

  /** @param {[slot: number, x: number][]} slots */
  #drawAxis(slots) {
    const pen = blank(this.#axis, this.#width, 36);
    pen.fillStyle = colour("ink");
    for (const [slot, x] of slots) pen.fillText(`slot ${slot}`, Math.max(x, 0) + 3, 28);
    pen.fillStyle = colour("faint");
    const least = (this.view.span * 90) / this.#width;
    const power = 10 ** Math.floor(Math.log10(least));
    const step = power * ([1, 2, 5].find((factor) => power * factor >= least) ?? 10);
    const digits = Math.max(0, Math.ceil(-Math.log10(step / 1000)));
    for (let tick = Math.ceil(this.view.from / step); tick * step < this.view.until; tick++) {
      pen.fillRect(Math.round(this.#x(tick * step)), 3, 1, 12);
      pen.fillText(`${((tick * step) / 1000).toFixed(digits)} s`, this.#x(tick * step) + 4, 10);
    }
  }

  /** @type {(canvas: HTMLCanvasElement, lane: Lane, slots: [slot: number, x: number][]) => void} */
  #drawLane(canvas, lane, slots) {
    const { from, until, picked } = this.view;
    const height = lane.rows * ROW_HEIGHT + 4;
    const pen = blank(canvas, this.#width, height);
    /** @type {(item: { from: number, until: number }) => [number, number]} */
    const ends = (item) => [
      Math.max(this.#x(item.from), item.from < from ? -1 : 0),
      Math.min(this.#x(item.until), this.#width + 1),
    ];
    pen.fillStyle = colour("rule");
    for (const [, x] of slots) pen.fillRect(Math.round(x), 0, 1, height);
    pen.fillStyle = colour("shade");
    const shaded = this.#dragged ? { from: Math.min(...this.#dragged), until: Math.max(...this.#dragged) } : picked;
    if (shaded && shaded.until >= from && shaded.from <= until) {
      const [left, right] = ends(shaded);
      pen.fillRect(left, 0, Math.max(right - left, 1), height);
    }
    const inSight = lane.items.filter((item) => item.until >= from && item.from <= until);
    // What is rare is drawn last, so that nothing hides it.
    for (const isCommon of [true, false]) {
      for (const item of inSight) if ((item.kind === "committed") === isCommon) paint(pen, item, ...ends(item));
    }
    if (picked && inSight.includes(picked)) {
      const [left, right] = ends(picked);
      [pen.strokeStyle, pen.lineWidth] = [colour("ink"), 2];
      pen.strokeRect(left - 7, 2 + picked.row * ROW_HEIGHT, right - left + 14, ROW_HEIGHT);
    }
  }

  /** The item that a click means. A rare one wins over the commits around it. @type {(lane: Lane, x: number, y: number) => Item | undefined} */
  #hit(lane, x, y) {
    const row = Math.min(Math.max(Math.floor((y - 2) / ROW_HEIGHT), 0), lane.rows - 1);
    const miss = (/** @type {Item} */ item) => Math.max(this.#x(item.from) - x, x - this.#x(item.until), 0);
    const rank = (/** @type {Item} */ item) => miss(item) + (item.kind === "committed" ? SLACK : 0);
    const near = lane.items.filter((item) => item.row === row && miss(item) <= 2 * SLACK);
    return near.sort((one, other) => rank(one) - rank(other))[0];
  }

  /** @type {(canvas: HTMLCanvasElement, lane: Lane) => void} */
  #listen(canvas, lane) {
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      canvas.setPointerCapture(event.pointerId);
      this.#dragged = [this.#time(event.offsetX), this.#time(event.offsetX)];
    });
    canvas.addEventListener("pointermove", (event) => {
      canvas.style.cursor = this.#hit(lane, event.offsetX, event.offsetY) ? "pointer" : "";
      if (!this.#dragged) return;
      this.#dragged[1] = this.#time(event.offsetX);
      this.draw();
    });
    canvas.addEventListener("pointerup", (event) => {
      const [dragged, item] = [this.#dragged, this.#hit(lane, event.offsetX, event.offsetY)];
      this.#dragged = undefined;
      if (!dragged) return;
      if (Math.abs(this.#x(dragged[0]) - event.offsetX) > SLACK)
        this.view.show(Math.min(...dragged), Math.max(...dragged));
      else if (item) this.view.pick(item);
      else this.draw();
    });
    canvas.addEventListener("pointercancel", () => {
      this.#dragged = undefined;
    });
    canvas.addEventListener("dblclick", () => this.view.picked && this.view.visit(this.view.picked));
    canvas.addEventListener(
      "wheel",
      (event) => {
        if (event.ctrlKey || event.metaKey) this.view.zoom(2 ** (-event.deltaY / 200), this.#time(event.offsetX));
        else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.view.pan(event.deltaX / this.#width);
        else return;
        event.preventDefault();
      },
      { passive: false },
    );
    canvas.addEventListener("keydown", (event) => {
      const action = this.#actions(canvas, lane, event.shiftKey)[event.key];
      if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      action();
    });
  }

  /** @type {(canvas: HTMLCanvasElement, lane: Lane, isShifted: boolean) => Record<string, () => void>} */
  #actions(canvas, lane, isShifted) {
    const { view } = this;
    const step = (/** @type {1 | -1} */ way) => {
      if (isShifted) return view.pan(way / 4);
      const [place, at] = [view.picked ? lane.items.indexOf(view.picked) : -1, view.picked?.from ?? view.from];
      const nearest = way > 0 ? lane.items.find((it) => it.until >= at) : lane.items.findLast((it) => it.from <= at);
      const next = place < 0 ? nearest : lane.items[place + way];
      if (next) view.pick(next);
    };
    const canvases = [...this.#lanes.keys()];
    const move = (/** @type {1 | -1} */ way) => canvases[canvases.indexOf(canvas) + way]?.focus();
    return {
      ArrowLeft: () => step(-1),
      ArrowRight: () => step(1),
      ArrowUp: () => move(-1),
      ArrowDown: () => move(1),
      Enter: () => view.picked && view.visit(view.picked),
      "+": () => view.zoom(2),
      "=": () => view.zoom(2),
      "-": () => view.zoom(1 / 2),
      0: () => view.show(0, view.length),
    };
  }
}
