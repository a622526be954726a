// The limits of each channel and of the error map, and when they follow what is on the screen.

import { scene } from "./server.js";

/** @typedef {import("./survey.js").Survey} Survey */

export class Contrast {
  /** @type {Limits | null} Null until something has settled them. */
  #limits;
  /** @type {Limits} What is shown meanwhile. */
  #provisional = [0, 1];
  /** @type {number | "any" | null} The slice that the limits have been checked against. */
  #checked = null;
  /** @type {Limits} The ends of its sliders. They hold the limits, and every value in view. */
  reach;
  /** Limits that the user has set are never changed. */
  byHand = false;

  /** @param {Limits | null} wanted The limits that the file asks for. */
  constructor(wanted) {
    this.#limits = wanted;
    this.reach = this.limits;
  }

  get limits() {
    return this.#limits ?? this.#provisional;
  }

  get isSettled() {
    return this.#limits !== null;
  }

  /**
   * Return whether the limits may not suit this slice.
   * @param {number} slice
   */
  mustCheck(slice) {
    if (this.#checked === "any") this.#checked = slice;
    if (!this.#limits) return true;
    return !this.byHand && !scene.range && this.#checked !== slice;
  }

  /**
   * Keep the limits if they show the values of this slice, and else fit them to those.
   * @param {number} slice
   * @param {Survey} found
   * @param {boolean} isWhole Whether all tiles have come.
   */
  check(slice, found, isWhole) {
    this.#provisional = limitsFor(found, this.#limits);
    if (isWhole && found.min <= found.max) {
      const isBlank = this.#provisional[0] === this.#provisional[1];
      this.#limits = isBlank ? null : this.#provisional;
      this.#checked = slice;
    }
    this.see(found.min, found.max);
  }

  /**
   * Show from zero to the largest error in view, unless the user has set the limits.
   * @param {number} largest
   */
  followErrors(largest) {
    if (!this.byHand) this.#provisional = [0, largest];
    this.see(0, largest);
  }

  /**
   * Let the sliders reach the values in view.
   * @param {number} min
   * @param {number} max
   */
  see(min, max) {
    this.reach = [Math.min(min, ...this.limits), Math.max(max, ...this.limits)];
  }

  /**
   * Take limits from the user, or from a link. Those of a link hold for the first slice, whatever it shows.
   * @param {Limits} limits
   * @param {boolean} byHand
   */
  set(limits, byHand) {
    this.#limits = limits;
    this.byHand = byHand;
    this.#checked = "any";
    this.see(...this.reach);
  }

  /** Fit the limits to what is on the screen when it is next drawn. */
  forget() {
    this.#provisional = this.limits;
    this.#limits = null;
    this.byHand = false;
  }
}

/**
 * Return the limits that show some values: the `wanted` ones, unless those would hide them.
 * This is `limits_for` of api/showing/painting.py.
 * @param {Survey} found
 * @param {Limits | null} wanted
 * @returns {Limits}
 */
function limitsFor({ sample, min, max }, wanted) {
  if (!sample.length) return wanted ?? [0, 1];
  const cut = Math.floor(scene.tail * sample.length);
  let [low, high] = [sample[cut], sample[sample.length - 1 - cut]];
  if (low === high) [low, high] = [min, max]; // a few objects on a flat ground
  if (wanted) {
    const within = sample.filter(value => value >= wanted[0] && value <= wanted[1]);
    const looksFlat = high > low && high - low < scene.flat * (wanted[1] - wanted[0]);
    if (2 * within.length >= sample.length && !looksFlat) return wanted;
  }
  return [low, high];
}

/** Every contrast that has been used, by its key. */
export class Contrasts {
  /** @type {Map<string, Contrast>} */
  all = new Map();

  /**
   * @param {string} key
   * @param {Limits | null} wanted
   */
  byKey(key, wanted = null) {
    const contrast = this.all.get(key) ?? new Contrast(wanted);
    this.all.set(key, contrast);
    return contrast;
  }

  /** @param {Plane} plane */
  of({ key, slice }) {
    const channel = Math.floor(slice / scene.channel_stride) % scene.windows.length;
    return this.byKey(key, scene.range ?? scene.windows[channel] ?? null);
  }
}
