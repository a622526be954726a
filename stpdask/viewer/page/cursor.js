// The place and the values of the pixel under the cursor. The server gives the pixel itself, whatever the zoom.

import { byId, showLines } from "./dom.js";
import { ask, scene } from "./server.js";

/** @typedef {{result?: string, source?: string, place?: Lines}} Pixel */

export class Cursor {
  /** @type {{x: number, y: number} | null} A pixel of the canvas. */
  pointer = null;
  #shown = "";
  #isAsking = false;

  /** @param {import("./page.js").View} view */
  constructor(view) {
    this.view = view;
  }

  /** One question is asked at a time, and then that of wherever the pointer has gone. */
  async show() {
    if (!this.pointer || this.#isAsking) return;
    const { camera, choice } = this.view;
    const { x, y } = camera.unflipped(this.pointer.x + 0.5, this.pointer.y + 0.5);
    const row = Math.floor(camera.top + y / camera.zoom);
    const column = Math.floor(camera.left + x / camera.zoom);
    const planes = choice.planes();
    const question = JSON.stringify([row, column, planes]);
    if (question === this.#shown) return;
    this.#shown = question;
    this.#isAsking = true;
    const isInside = row >= 0 && column >= 0 && row < scene.rows && column < scene.columns;
    showLines(byId("cursor"), isInside ? await describe(row, column, planes) : []);
    this.#isAsking = false;
    this.show();
  }
}

/**
 * @param {number} row
 * @param {number} column
 * @param {Plane[]} planes
 */
async function describe(row, column, planes) {
  /** @type {Pixel[]} */
  const pixels = await Promise.all(
    planes.map(({ slice }) => ask(`value/${row}/${column}/${slice}`).then(answer => answer.json(), () => ({}))),
  );
  /** @type {Lines} */
  const lines = [...(pixels[0]?.place ?? []), ["row, column", `${row}, ${column}`]];
  planes.forEach(({ channel }, number) => {
    const { result, source } = pixels[number];
    const name = channel === undefined ? "" : scene.channels[channel].name;
    if (result) lines.push([name || "result", result]);
    if (source) lines.push([name ? `${name}, original` : "original", source]);
  });
  return lines;
}
