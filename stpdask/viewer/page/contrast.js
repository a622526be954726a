// The limits of each channel and of the error map, and when they follow what is on the screen.

import { scene } from "./server.js";

/** @typedef {import("./survey.js").Survey} Survey */

/**
 * A contrast is in one of three states:
 * - "fitting": its limits follow the tiles as they come, until a whole view that is not blank settles them;
 * - "settled": they stay, but each new slice is checked once, and they are fitted again if they would hide it;
 * - "by hand": the user has set them, and nothing else changes them.
 */
export class Contrast {
  /** @type {"fitting" | "settled" | "by hand"} */
  state;
  /** @type {Limits} */
  limits;
  /** @type {Limits} The ends of its sliders. They hold the limits, and every value in view. */
  sliderEnds;
  /** @type {number | null} The slice that settled limits are known to suit. */
  checkedSlice = null;

  /** @param {Limits | null} limits Those that the file asks for. */
  constructor(limits) {
    this.state = limits ? "settled" : "fitting";
    this.limits = this.sliderEnds = limits ?? [0, 1];
  }

  /**
   * @param {number} slice
   * @param {boolean} isWhole Whether all tiles have come. Settled limits wait for that, lest they flicker.
   */
  needsFitting(slice, isWhole) {
    if (this.state === "settled") return isWhole && !scene.range && this.checkedSlice !== slice;
    return this.state === "fitting";
  }

  /**
   * @param {number} slice
   * @param {Survey} found
   * @param {boolean} isWhole
   */
  fit(slice, found, isWhole) {
    if (!found.sample.length) return;
    const last = this.state === "settled" ? this.limits : null;
    this.limits = limitsFor(found, last);
    if (isWhole) {
      const isBlank = found.min === found.max && this.limits !== last;
      this.state = isBlank ? "fitting" : "settled";
      this.checkedSlice = slice;
    }
    this.setSliderEnds(found.min, found.max);
  }

  /**
   * Show from zero to the largest error in view. The contrast of an error map never settles.
   * @param {number} largest
   */
  fitErrors(largest) {
    if (this.state !== "by hand") this.limits = [0, largest];
    this.setSliderEnds(0, largest);
  }

  /** @param {Limits} limits */
  setByHand(limits) {
    this.state = "by hand";
    this.limits = limits;
    this.setSliderEnds(...this.sliderEnds);
  }

  /**
   * @param {number} min
   * @param {number} max
   */
  setSliderEnds(min, max) {
    this.sliderEnds = [Math.min(min, ...this.limits), Math.max(max, ...this.limits)];
  }
}

/**
 * Return half the way from black to white. The whole way can be more than a number holds.
 * @param {Limits} limits
 */
export function halfSpan([low, high]) {
  return high / 2 - low / 2;
}

/**
 * Return the limits that show some values: the `wanted` ones, unless those would hide them.
 * This is `limits_for` of api/showing/painting.py.
 * @param {Survey} found
 * @param {Limits | null} wanted
 * @returns {Limits}
 */
function limitsFor({ sample, min, max }, wanted) {
  const cut = Math.floor(scene.tail * sample.length);
  let [low, high] = [sample[cut], sample[sample.length - 1 - cut]];
  if (low === high) [low, high] = [min, max]; // a few objects on a flat ground
  if (wanted) {
    // The least value may be a ground that fills most of the picture, such as no rain.
    const aboveGround = sample.filter(value => value > min);
    const signal = aboveGround.length ? aboveGround : [max];
    const within = signal.filter(value => value >= wanted[0] && value <= wanted[1]);
    const looksFlat = high > low && halfSpan([low, high]) < scene.flat * halfSpan(wanted);
    if (2 * within.length >= signal.length && !looksFlat) return wanted;
  }
  // A picture of one positive value is white.
  if (scene.from_zero || low === high) return [Math.min(low, 0), Math.max(high, 0)];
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
