// The panel's switch for each channel, and the controls of every contrast that is in use.

import { ContrastControl } from "./contrast-control.js";
import { byId, element } from "./dom.js";
import { scene, unitOf } from "./server.js";

export class ContrastPanel {
  #single;
  #channels;

  /** @param {import("./page.js").View} view */
  constructor(view) {
    this.view = view;
    this.#single = new ContrastControl("", view.redraw);
    byId("single").append(this.#single.node);
    this.#channels = scene.channels.map((_, channel) => this.#addChannel(channel));
    byId("together-label").hidden = !scene.channels.length;
    byId("together").onchange = () => {
      view.choice.together = byId("together", "input").checked;
      view.redraw();
    };
    byId("auto").onclick = () => {
      for (const contrast of view.contrastsInUse()) contrast.state = "fitting";
      view.redraw();
    };
  }

  show() {
    const { choice, contrasts } = this.view;
    const isError = choice.mode === "error";
    const unit = unitOf(choice.planes());
    byId("scale").textContent = (isError ? "Absolute error" : "Contrast") + (unit ? `, in ${unit}` : "");
    byId("together", "input").checked = choice.together;
    byId("channels").hidden = !choice.together;
    this.#channels.forEach(({ toggle, control }, channel) => {
      toggle.checked = choice.shown[channel];
      control.show(toggle.checked && !isError ? contrasts.of(choice.planeOf(channel)) : null);
    });
    const hasOneScale = isError || !(choice.together || scene.palette);
    byId("single").hidden = !hasOneScale;
    byId("contrast").hidden = !hasOneScale && !choice.together;
    byId("ramp").className = isError ? "heat" : "";
    this.#single.show(hasOneScale ? this.view.contrastsInUse()[0] : null);
  }

  /** @param {number} channel */
  #addChannel(channel) {
    const { name, colour } = scene.channels[channel];
    const toggle = element("input", { type: "checkbox" });
    toggle.onchange = () => {
      this.view.choice.shown[channel] = toggle.checked;
      this.view.redraw();
    };
    const control = new ContrastControl(name, this.view.redraw);
    const row = element("div", {}, element("label", {}, toggle, name), control.node);
    row.style.accentColor = `rgb(${colour})`;
    byId("channels").append(row);
    return { toggle, control };
  }
}
