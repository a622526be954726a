// Which part of the image is on the canvas.
//
// Here rows run down and columns to the right. A map that lies another way is flipped as a whole when it is drawn,
// so `flipping` and `unflipped` are the only ways between the camera's pixels and those that the user sees.

import { clamp } from "./dom.js";
import { scene } from "./server.js";

const LARGEST_ZOOM = 128;

export class Camera {
  /** The canvas's size, in the screen's own pixels. */
  width = 1;
  height = 1;
  /** The image's coordinates at the canvas's corner. */
  left = 0;
  top = 0;
  /** Pixels of the screen for one of the image. */
  zoom = 1;
  /** Whether it shows the whole image, and so follows the window's size. */
  fitted = true;

  /** @param {() => void} onMove */
  constructor(onMove) {
    this.onMove = onMove;
  }

  get centre() {
    return { row: this.top + this.height / this.zoom / 2, column: this.left + this.width / this.zoom / 2 };
  }

  /**
   * Return the part of the image between two x of the canvas.
   * @returns {Box}
   */
  box(from = 0, to = this.width) {
    const { left, top, zoom } = this;
    return { left: left + from / zoom, right: left + to / zoom, top, bottom: top + this.height / zoom };
  }

  /**
   * @param {Box} box
   * @returns {[x: number, y: number, width: number, height: number]}
   */
  onScreen(box) {
    const x = Math.round((box.left - this.left) * this.zoom);
    const y = Math.round((box.top - this.top) * this.zoom);
    const right = Math.round((box.right - this.left) * this.zoom);
    const bottom = Math.round((box.bottom - this.top) * this.zoom);
    return [x, y, right - x, bottom - y];
  }

  /** The transform of the canvas that puts north up and east to the right. */
  get flipping() {
    const [across, left] = scene.east_first ? [-1, this.width] : [1, 0];
    const [down, top] = scene.south_up ? [-1, this.height] : [1, 0];
    return new DOMMatrix([across, 0, 0, down, left, top]);
  }

  /**
   * Return the camera's point that the user sees at x and y of the canvas.
   * @param {number} x
   * @param {number} y
   */
  unflipped(x, y) {
    return this.flipping.transformPoint({ x, y });
  }

  /**
   * Put a point of the image in the middle of the canvas.
   * @param {{row: number, column: number}} centre
   */
  lookAt({ row, column }, zoom = this.zoom) {
    this.zoom = this.#allowed(zoom);
    const left = clamp(column, 0, scene.columns) - this.width / this.zoom / 2;
    const top = clamp(row, 0, scene.rows) - this.height / this.zoom / 2;
    // The image's corner lies on a whole pixel of the screen, so that 1:1 is exact.
    this.left = Math.round(left * this.zoom) / this.zoom;
    this.top = Math.round(top * this.zoom) / this.zoom;
    this.fitted = false;
    this.onMove();
  }

  /**
   * Move by pixels of the screen, as the user sees it.
   * @param {number} right
   * @param {number} down
   */
  pan(right, down) {
    const { x, y } = this.unflipped(this.width / 2 + right, this.height / 2 + down);
    this.lookAt({ row: this.top + y / this.zoom, column: this.left + x / this.zoom });
  }

  /**
   * Zoom so that a point of the canvas, as the user sees it, keeps its place in the image.
   * @param {number} wanted
   */
  zoomTo(wanted, point = { x: this.width / 2, y: this.height / 2 }) {
    const { x, y } = this.unflipped(point.x, point.y);
    const zoom = this.#allowed(wanted);
    const row = this.top + y / this.zoom + (this.height / 2 - y) / zoom;
    const column = this.left + x / this.zoom + (this.width / 2 - x) / zoom;
    this.lookAt({ row, column }, zoom);
  }

  fit() {
    this.lookAt({ row: scene.rows / 2, column: scene.columns / 2 }, this.#fittingZoom());
    this.fitted = true;
  }

  /**
   * @param {number} width
   * @param {number} height
   */
  resize(width, height) {
    const { centre } = this;
    this.width = width;
    this.height = height;
    if (this.fitted) this.fit();
    else this.lookAt(centre);
  }

  #fittingZoom() {
    return Math.min(this.width / scene.columns, this.height / scene.rows, LARGEST_ZOOM);
  }

  /** @param {number} zoom */
  #allowed(zoom) {
    return clamp(zoom, Math.min(this.#fittingZoom(), 1) / 2, LARGEST_ZOOM);
  }
}
