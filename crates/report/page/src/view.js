// The stretch of time that the charts and the timeline show, and what is picked in it.

const SHORTEST_VIEW = 0.2;

export class View {
  from = 0;
  /** @type {Item | undefined} */
  picked;
  /** @type {(() => void)[]} */
  #listeners = [];

  /** @param {number} length */
  constructor(length) {
    this.length = length;
    this.until = length;
  }

  get span() {
    return this.until - this.from;
  }

  /** Calls `listener` now, and after each change. @param {() => void} listener */
  follow(listener) {
    this.#listeners.push(listener);
    listener();
  }

  /** @type {(from: number, until: number) => void} */
  show(from, until) {
    const span = Math.min(Math.max(until - from, SHORTEST_VIEW), this.length);
    this.from = Math.min(Math.max((from + until - span) / 2, 0), this.length - span);
    this.until = this.from + span;
    for (const listener of this.#listeners) listener();
  }

  /** Zooms around `at`, or else around what is picked if that is in sight. @type {(factor: number, at?: number) => void} */
  zoom(factor, at) {
    const picked = this.picked && (this.picked.from + this.picked.until) / 2;
    const isInSight = picked !== undefined && picked >= this.from && picked <= this.until;
    const centre = at ?? (isInSight ? picked : this.from + this.span / 2);
    this.show(centre - (centre - this.from) / factor, centre + (this.until - centre) / factor);
  }

  /** @param {number} share How far, as a share of what is shown. */
  pan(share) {
    this.show(this.from + share * this.span, this.until + share * this.span);
  }

  /** Picks `item`, and moves only if it is out of sight. @param {Item} item */
  pick(item) {
    this.picked = item;
    const isInSight = item.until >= this.from && item.from <= this.until;
    this.pan(isInSight ? 0 : (item.from - this.from) / this.span - 0.5);
  }

  /** Picks `item`, and zooms to it and what is around it. @param {Item} item */
  visit(item) {
    this.picked = item;
    const margin = Math.max(item.until - item.from, 5);
    this.show(item.from - margin, item.until + margin);
  }
}
