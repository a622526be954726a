// Two sliders and two boxes that set one contrast.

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
    const { limits, sliderEnds: [min, max] } = contrast;
    this.#ends.forEach(({ slider, box }, end) => {
      // Enough digits to tell the two ends apart, even on a large offset.
      const digits = 5 + Math.ceil(Math.log10(Math.abs(limits[end] / (limits[1] - limits[0])) || 1));
      const isBeingTyped = document.activeElement === box && contrast.state === "by hand";
      if (!isBeingTyped) box.valueAsNumber = Number(limits[end].toPrecision(clamp(digits, 5, 17)));
      slider.valueAsNumber = (STEPS * (limits[end] - min)) / (max - min) || 0;
    });
  }

  /**
   * @param {number} end
   * @param {number} share
   */
  #slide(end, share) {
    if (!this.#contrast) return;
    const [min, max] = this.#contrast.sliderEnds;
    this.#set(end, min + (max - min) * share);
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
