// A slider for each axis of slices, with the label of its index.

import { CHANNEL_SLIDER } from "./choice.js";
import { byId, element } from "./dom.js";
import { ask, scene } from "./server.js";

export class Sliders {
  #sliders;

  /** @param {import("./page.js").View} view */
  constructor(view) {
    this.view = view;
    this.#sliders = scene.sliders.map(({ name, size }, number) => {
      const caption = element("span");
      const input = element("input", { type: "range", max: `${size - 1}`, ariaLabel: name });
      input.oninput = () => {
        view.choice.indices[number] = input.valueAsNumber;
        view.redraw();
      };
      const label = element("label", {}, caption, input);
      byId("sliders").append(label);
      return { label, caption, input, index: -1 };
    });
  }

  show() {
    const { indices, together } = this.view.choice;
    this.#sliders.forEach((slider, number) => {
      slider.label.hidden = together && number === CHANNEL_SLIDER;
      if (slider.index === indices[number]) return;
      slider.index = slider.input.valueAsNumber = indices[number];
      this.#name(number);
    });
    byId("sliders").hidden = this.#sliders.every(({ label }) => label.hidden);
  }

  /** @param {number} number */
  async #name(number) {
    const { name, labels } = scene.sliders[number];
    const { caption, index } = this.#sliders[number];
    caption.textContent = `${name} [${index}] ${labels[index] ?? ""}`;
    // The scene has only the first labels of a very long axis.
    if (!labels.length || index < labels.length) return;
    const label = await ask(`label/${number}/${index}`).then(response => response.json(), () => "");
    if (this.#sliders[number].index === index) caption.textContent = `${name} [${index}] ${label}`;
  }
}
