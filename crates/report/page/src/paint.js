// Draws the items of a lane. Each kind has a shape, a pattern or a label of its own, as well as a colour.

import { colour } from "./dom.js";

export const ROW_HEIGHT = 20;
const HOLDER_COLOURS = 7;
const NARROWEST_TEXT = 0.7;

/** The strokes of each pattern, in a tile of 8 by 8. @type {string[]} */
const HATCHES = ["", "M-1 9L9-1", "M3 4h2", "M-1-1L9 9", "M0 4h8", "M4 0v8", "M-1 9L9-1M-1-1L9 9", "M0 4h8M4 0v8"];

/** @type {Record<ItemKind, { name: string, tint: string, hatch?: number, shape?: string }>} */
export const LOOKS = {
  down: { name: "crashed", tint: "red-soft", hatch: 6 },
  frozen: { name: "frozen", tint: "holder-0", hatch: 5 },
  suspects: { name: "suspects another", tint: "holder-4", hatch: 2 },
  link: { name: "messages lost or late", tint: "holder-1", hatch: 1 },
  leader: { name: "LM leader", tint: "holder-2", hatch: 0 },
  alone: { name: "no majority in reach", tint: "rule", hatch: 3 },
  sealing: { name: "sealing a log", tint: "holder-3", hatch: 4 },
  split: { name: "network split", tint: "holder-5", hatch: 7 },
  epoch: { name: "epoch", tint: "faint", shape: "M-1-5h2v10h-2z" },
  fence: { name: "fence", tint: "amber", shape: "M-6-7h12L0 1z" },
  seal: { name: "seal", tint: "purple", shape: "M0-2l5 5-5 5-5-5z" },
  fenced: { name: "finds itself fenced", tint: "red", shape: "M-5-5h10v10h-10zM-3-3v6h6v-6z" },
  log: { name: "opens a log, or catches up", tint: "green", shape: "M-3-5l8 5-8 5z" },
  committed: { name: "committed", tint: "blue" },
  pause: { name: "pause", tint: "amber", shape: "M-5-7h3.5v14H-5zM1.5-7H5v14H1.5z" },
  aborted: { name: "aborted", tint: "red", shape: "M-6-4l2-2 4 4 4-4 2 2-4 4 4 4-2 2-4-4-4 4-2-2 4-4z" },
  unknown: {
    name: "outcome unknown",
    tint: "purple",
    shape: "M0-6a6 6 0 110 12 6 6 0 110-12zM0-3a3 3 0 100 6 3 3 0 100-6z",
  },
  culprit: { name: "at fault", tint: "red", shape: "M0-8l8 15H-8zM-1-3v5h2v-5zM-1 3.5v2h2v-2z" },
  tenure: { name: "holds the lease", tint: "holder-0" },
  dropped: { name: "short leases, not drawn", tint: "faint" },
};

/** @type {Map<string, CanvasPattern | null>} */
const patterns = new Map();

/** @type {(pen: CanvasRenderingContext2D, tint: string, hatch: number) => CanvasPattern | string} */
function hatched(pen, tint, hatch) {
  const key = `${colour(tint)} ${hatch}`;
  const tile = patterns.has(key) ? null : new OffscreenCanvas(8, 8).getContext("2d");
  if (tile) {
    tile.fillStyle = colour(tint);
    tile.fillRect(0, 0, 8, 8);
    tile.strokeStyle = colour("hatch");
    tile.stroke(new Path2D(HATCHES[hatch % HATCHES.length]));
    patterns.set(key, pen.createPattern(tile.canvas, "repeat"));
  }
  return patterns.get(key) ?? colour(tint);
}

/** Clears `canvas`, at the sharpness of the screen. @type {(canvas: HTMLCanvasElement, width: number, height: number) => CanvasRenderingContext2D} */
export function blank(canvas, width, height) {
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  canvas.style.height = `${height}px`;
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.scale(devicePixelRatio, devicePixelRatio);
  [pen.font, pen.textBaseline] = ["12px system-ui, sans-serif", "middle"];
  return pen;
}

/** Draws `item` between two places, which are in sight. @type {(pen: CanvasRenderingContext2D, item: Item, left: number, right: number) => void} */
export function paint(pen, item, left, right) {
  const [top, width] = [2 + item.row * ROW_HEIGHT, Math.max(right - left, 1.5)];
  const { tint, hatch, shape } =
    item.holder === undefined
      ? LOOKS[item.kind]
      : { tint: `holder-${item.holder % HOLDER_COLOURS}`, hatch: item.holder };
  if (hatch === undefined) {
    pen.fillStyle = colour(tint);
    if (item.call || !shape) pen.fillRect(left, top + (shape ? 8 : 5), width, shape ? 4 : 10);
    if (!shape) return;
    pen.translate(left, top + ROW_HEIGHT / 2);
    pen.fill(new Path2D(shape), "evenodd");
    pen.translate(-left, -top - ROW_HEIGHT / 2);
    return;
  }
  pen.fillStyle = hatched(pen, tint, hatch);
  pen.fillRect(left, top + 1, width, ROW_HEIGHT - 2);
  if (!item.label || width < 24) return;
  const needed = pen.measureText(item.label).width;
  const room = Math.min(needed, width - 8);
  if (room < needed * NARROWEST_TEXT) return;
  pen.fillStyle = colour(tint);
  pen.fillRect(left + 1, top + 1, room + 6, ROW_HEIGHT - 2);
  pen.fillStyle = colour("ink");
  pen.fillText(item.label, left + 4, top + ROW_HEIGHT / 2 + 1, room);
}

/** A sample of `item`, for the legend. @type {(item: Item) => HTMLCanvasElement} */
export function swatch(item) {
  const canvas = document.createElement("canvas");
  const [left, right] = LOOKS[item.kind].shape ? [11, 11] : [2, 20];
  paint(blank(canvas, 22, ROW_HEIGHT + 4), { ...item, call: undefined, label: undefined, row: 0 }, left, right);
  return canvas;
}
