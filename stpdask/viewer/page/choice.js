// What the user has chosen to see: a mode, an index along each slider, and the channels.

import { scene } from "./server.js";

/** The slider that the channels replace while they are shown together. -1 if there are none. */
export const CHANNEL_SLIDER = scene.channels.length ? scene.sliders.findIndex(({ axis }) => axis === "C") : -1;

export class Choice {
  /** @type {Mode} */
  mode = "result";
  /** Where the wipe is, from 0 at the canvas's left to 1 at its right. */
  wipe = 0.5;
  indices = scene.sliders.map(slider => slider.start);
  together = scene.together;
  /** Whether each channel is on. */
  shown = scene.channels.map(channel => channel.shown);

  /**
   * Return what is added up to make the picture.
   * @returns {Plane[]}
   */
  planes() {
    if (!this.together) return [planeAt(this.indices)];
    return this.shown.flatMap((isOn, channel) => (isOn ? [this.planeOf(channel)] : []));
  }

  /**
   * @param {number} channel
   * @returns {Plane}
   */
  planeOf(channel) {
    const indices = this.indices.map((index, slider) => (slider === CHANNEL_SLIDER ? channel : index));
    return { ...planeAt(indices), channel };
  }

  /** The key of the error map's contrast. Channels that are shown together have one map. */
  get errorKey() {
    return this.together ? "error" : `error${this.planes()[0].key}`;
  }
}

/**
 * Each channel has its own contrast. Along other axes it stays, so that their slices can be compared.
 * @param {number[]} indices
 * @returns {Plane}
 */
function planeAt(indices) {
  const slice = scene.sliders.reduce((sum, { stride }, slider) => sum + stride * indices[slider], 0);
  const channels = indices.filter((_, slider) => scene.sliders[slider].channels);
  return { slice, key: `c${channels.join(".")}` };
}
