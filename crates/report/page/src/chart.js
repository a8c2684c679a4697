// Line charts over time, drawn by uPlot.

import uPlot from "uplot";
import { colour, count, onSchemeChange } from "./dom.js";

const CHART_HEIGHT = 170;

/**
 * @typedef {object} ChartOptions
 * @property {[label: string, colour: string][]} lines The first is solid, and the second is dashed.
 * @property {string} unit
 * @property {boolean} [isLogarithmic]
 * @property {[slot: number, at: number][]} [slots]
 * @property {(from: number, until: number) => void} [onSelect]
 */

/** @type {(plot: import("uplot"), slots: [slot: number, at: number][]) => void} */
function markSlots(plot, slots) {
  const { ctx: pen, bbox: box } = plot;
  pen.save();
  pen.font = `${11 * devicePixelRatio}px system-ui, sans-serif`;
  [pen.textAlign, pen.textBaseline] = ["left", "bottom"];
  let free = 0;
  for (const [slot, at] of slots) {
    const x = Math.round(plot.valToPos(at, "x", true));
    if (x < Math.max(box.left, free) || x > box.left + box.width) continue;
    pen.fillStyle = colour("rule");
    pen.fillRect(x, box.top, 1, box.height);
    pen.fillStyle = colour("faint");
    pen.fillText(`slot ${slot}`, x, box.top - 3);
    free = x + pen.measureText(`slot ${slot} `).width;
  }
  pen.restore();
}

/** @type {(parent: HTMLElement, data: import("uplot").AlignedData, options: ChartOptions) => import("uplot")} */
export function chart(parent, data, { lines, unit, isLogarithmic, slots, onSelect }) {
  /** @type {(suffix: string, scale: number) => (plot: unknown, value: number | null) => string} */
  const shown = (suffix, scale) => (_, value) => (value === null ? "–" : `${count(value / scale)}${suffix}`);
  /** @type {(suffix: string, scale: number, hasGrid: boolean) => import("uplot").Axis} */
  const axis = (suffix, scale, hasGrid) => ({
    stroke: () => colour("faint"),
    grid: { show: hasGrid, stroke: () => colour("grid"), width: 1 },
    ticks: { show: false },
    values: (plot, values) => values.map((value) => (value === null ? "" : shown(suffix, scale)(plot, value))),
  });
  /** @type {import("uplot").Options} */
  const options = {
    width: parent.clientWidth,
    height: CHART_HEIGHT,
    padding: [18, 18, 0, 0],
    scales: {
      x: { time: false },
      y: isLogarithmic ? { distr: 3 } : { range: (_, _least, most) => [0, Math.max(most * 1.05, 1)] },
    },
    axes: [
      { ...axis(" s", 1000, false), size: 26 },
      { ...axis("", 1, !isLogarithmic), size: 56 },
    ],
    series: [
      { label: "time", value: shown(" s", 1000) },
      ...lines.map(([label, name], place) => ({
        label,
        stroke: () => colour(name),
        width: 1.5,
        dash: place ? [5, 3] : [],
        value: shown(unit, 1),
        points: { show: Boolean(isLogarithmic), size: 3 },
      })),
    ],
    cursor: { y: false, drag: { x: Boolean(onSelect), setScale: false }, bind: { dblclick: () => null } },
    hooks: {
      drawAxes: [(plot) => markSlots(plot, slots ?? [])],
      setSelect: [
        (plot) => {
          const { left, width } = plot.select;
          if (width > 2) onSelect?.(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
          plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
        },
      ],
    },
  };
  const plot = new uPlot(options, data, parent);
  addEventListener("resize", () => plot.setSize({ width: parent.clientWidth, height: CHART_HEIGHT }));
  onSchemeChange(() => plot.redraw(false, true));
  return plot;
}
