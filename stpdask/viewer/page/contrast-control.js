// Two sliders and two boxes that set one contrast.

import { halfSpan } from "./contrast.js";
import { clamp, element } from "./dom.js";

const STEPS = 1000;

export class ContrastControl {
  node = element("div", { className: "contrast" });
  /** @type {import("./contrast.js").Contrast | null} */
  #contrast = null;
  #ends;

  /**
   * @param {string} name That of its channel, if it has one.
   * @param {() => void} onChange
   */
  constructor(name, onChange) {
    this.onChange = onChange;
    this.#ends = ["Black", "White"].map((word, end) => {
      const label = name ? `${word} of ${name}` : word;
      const slider = element("input", { type: "range", max: `${STEPS}`, ariaLabel: `${label}, by slider` });
      const box = element("input", { type: "number", step: "any", ariaLabel: label });
      slider.oninput = () => this.#slide(end, slider.valueAsNumber / STEPS);
      box.oninput = () => this.#set(end, box.valueAsNumber);
      this.node.append(slider, box);
      return { slider, box };
    });
  }

  /** @param {import("./contrast.js").Contrast | null} contrast Null hides the control. */
  show(contrast) {
    this.#contrast = contrast;
    this.node.hidden = !contrast;
    if (!contrast) return;
    const { limits, sliderEnds } = contrast;
    this.#ends.forEach(({ slider, box }, end) => {
      const isBeingTyped = document.activeElement === box && contrast.state === "by hand";
      if (!isBeingTyped) box.valueAsNumber = shortened(limits[end], limits);
      const share = halfSpan([sliderEnds[0], limits[end]]) / halfSpan(sliderEnds);
      slider.valueAsNumber = STEPS * share || 0; // NaN where the two ends are one value
    });
  }

  /**
   * @param {number} end
   * @param {number} share
   */
  #slide(end, share) {
    if (!this.#contrast) return;
    const [min, max] = this.#contrast.sliderEnds;
    this.#set(end, min * (1 - share) + max * share);
  }

  /**
   * @param {number} end
   * @param {number} value
   */
  #set(end, value) {
    if (!this.#contrast || !Number.isFinite(value)) return;
    const [low, high] = this.#contrast.limits;
    this.#contrast.setByHand(end === 0 ? [value, high] : [low, value]);
    this.onChange();
  }
}

/**
 * Round one of two limits to enough digits to tell them apart, even on a large offset.
 * @param {number} limit
 * @param {Limits} limits
 */
function shortened(limit, limits) {
  const digits = 5 + Math.ceil(Math.log10(Math.abs(limit / 2 / halfSpan(limits)) || 1));
  const rounded = Number(limit.toPrecision(clamp(digits, 5, 17)));
  return Number.isFinite(rounded) ? rounded : limit; // the largest numbers round up to infinity
}
