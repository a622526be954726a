// The canvas: which tiles it needs, and drawing them.

import { byId, clamp } from "./dom.js";
import { canvasOf } from "./painting.js";
import { scene } from "./server.js";
import { covering } from "./tiles.js";

const BACKGROUND = "#121417";
export const canvas = byId("canvas", "canvas");
const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));

/** @typedef {{from: number, to: number, tiles: Tile[]}} Pane A picture between two x of the canvas. */

export class Stage {
  /** @type {Plane[]} Those of the last picture that was complete. */
  #lastPlanes = [];

  /** @param {import("./page.js").View} view */
  constructor(view) {
    this.view = view;
  }

  /** Return the tiles that are on the screen, from its middle outwards. */
  visibleTiles() {
    const { row, column } = this.view.camera.centre;
    /** @param {Tile} tile */
    const distance = tile => Math.hypot(tile.left + tile.right - 2 * column, tile.top + tile.bottom - 2 * row);
    const tiles = this.#panes().flatMap(pane => pane.tiles);
    return tiles.sort((a, b) => distance(a) - distance(b));
  }

  draw() {
    const { camera, choice, tiles } = this.view;
    const planes = choice.planes();
    if (canvas.width !== camera.width || canvas.height !== camera.height) {
      canvas.width = camera.width;
      canvas.height = camera.height;
    }
    context.setTransform(camera.flipping);
    context.fillStyle = BACKGROUND;
    context.fillRect(0, 0, camera.width, camera.height);
    const image = camera.onScreen({ left: 0, top: 0, right: scene.columns, bottom: scene.rows });
    for (const pane of planes.length ? this.#panes() : []) {
      clipped([pane.from, 0, pane.to - pane.from, camera.height], () => {
        clipped(image, () => pane.tiles.forEach(tile => this.#drawOrStandIn(tile, planes)));
      });
    }
    if (tiles.finished) this.#lastPlanes = planes;
  }

  /** @returns {Pane[]} */
  #panes() {
    const { camera, choice } = this.view;
    // The error map is never drawn smaller than it is, which would drop the pixels that matter.
    const round = choice.mode === "error" ? Math.ceil : Math.round;
    const level = clamp(round(-Math.log2(camera.zoom)), 0, scene.sides.length - 1);
    /** @type {(picture: Picture, left: number, right: number) => Pane} */
    const pane = (picture, left, right) => {
      const [from, to] = [left, right].map(x => camera.unflipped(x, 0).x).sort((a, b) => a - b);
      return { from, to, tiles: covering(picture, level, camera.box(from, to)) };
    };
    if (choice.mode === "wipe") {
      const split = Math.round(choice.wipe * camera.width);
      return [pane("source", 0, split), pane("sketch", split, camera.width)];
    }
    return [pane(choice.mode === "error" ? "error" : "sketch", 0, camera.width)];
  }

  /**
   * Until a tile comes, the last picture and other levels stand in for it.
   * @param {Tile} tile
   * @param {Plane[]} planes
   */
  #drawOrStandIn(tile, planes) {
    const { camera, tiles } = this.view;
    if (this.#drawIfThere(tile, planes) || planes.some(plane => tiles.hasFailed(tile, plane))) return;
    clipped(camera.onScreen(tile), () => {
      if (this.#lastPlanes.length) this.#drawIfThere(tile, this.#lastPlanes);
      for (let level = scene.sides.length - 1; level >= Math.max(0, tile.level - 1); level--) {
        covering(tile.picture, level, tile).forEach(other => this.#drawIfThere(other, planes));
      }
    });
  }

  /**
   * Draw a tile if all these planes of it have come, and return whether they have.
   * @param {Tile} tile
   * @param {Plane[]} planes
   */
  #drawIfThere(tile, planes) {
    const { camera, choice, contrasts, tiles } = this.view;
    const isError = tile.picture === "error";
    /** @type {Layer[]} */
    const layers = [];
    for (const plane of planes) {
      const values = tiles.valuesOf(tile, plane);
      if (!values) return false;
      const { limits } = isError ? contrasts.byKey(choice.errorKey) : contrasts.of(plane);
      layers.push({ plane, values, limits });
    }
    const isShrunk = camera.zoom * 2 ** tile.level < 1;
    context.imageSmoothingEnabled = isShrunk || (tile.level > 0 && !isError);
    context.clearRect(...camera.onScreen(tile));
    context.drawImage(canvasOf(tile, layers), ...camera.onScreen(tile));
    return true;
  }
}

/**
 * @param {[number, number, number, number]} rectangle
 * @param {() => void} paint
 */
function clipped(rectangle, paint) {
  context.save();
  context.beginPath();
  context.rect(...rectangle);
  context.clip();
  paint();
  context.restore();
}
