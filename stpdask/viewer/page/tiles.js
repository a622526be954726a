// Fetching and keeping tiles. They arrive as numbers, so that a change of contrast needs no request.

import { ask, depth, messageOf, scene } from "./server.js";

const KEPT_BYTES = 256e6;
/** @type {Record<string, new (buffer: ArrayBuffer) => Values>} */
const ARRAYS = {
  uint8: Uint8Array,
  int8: Int8Array,
  uint16: Uint16Array,
  int16: Int16Array,
  float32: Float32Array,
  float64: Float64Array,
};

/**
 * Return the tiles of a level that meet a box of the image.
 * @param {Picture} picture
 * @param {number} level
 * @param {Box} box
 */
export function covering(picture, level, box) {
  const size = 2 ** level;
  const span = scene.sides[level] * size;
  const lastRow = Math.min(box.bottom, scene.rows);
  const lastColumn = Math.min(box.right, scene.columns);
  /** @type {Tile[]} */
  const tiles = [];
  for (let row = Math.max(0, Math.floor(box.top / span)); row * span < lastRow; row++) {
    for (let column = Math.max(0, Math.floor(box.left / span)); column * span < lastColumn; column++) {
      const top = row * span;
      const left = column * span;
      const height = Math.ceil(Math.min(span, scene.rows - top) / size);
      const width = Math.ceil(Math.min(span, scene.columns - left) / size);
      const ends = { bottom: top + height * size, right: left + width * size };
      tiles.push({ picture, level, row, column, width, height, top, left, ...ends });
    }
  }
  return tiles;
}

/**
 * @param {Tile} tile
 * @param {Plane} plane
 */
function pathOf({ picture, level, row, column }, { slice }) {
  return `tile/${picture}/${level}/${row}/${column}/${slice}`;
}

export class Tiles {
  /** @type {Map<string, Values>} The least recently used come first. */
  #kept = new Map();
  /** @type {Map<string, AbortController>} */
  #loading = new Map();
  /** @type {Map<string, string>} */
  #faults = new Map();
  /** @type {Set<string>} */
  #wanted = new Set();

  /** @param {() => void} onArrival */
  constructor(onArrival) {
    this.onArrival = onArrival;
  }

  /** Whether every wanted tile has come or has failed. */
  get finished() {
    return [...this.#wanted].every(path => this.#kept.has(path) || this.#faults.has(path));
  }

  /** Why a wanted tile has failed, if one has. */
  get fault() {
    return this.#faults.values().next().value;
  }

  /**
   * @param {Tile} tile
   * @param {Plane} plane
   */
  hasFailed(tile, plane) {
    return this.#faults.has(pathOf(tile, plane));
  }

  /**
   * @param {Tile} tile
   * @param {Plane} plane
   */
  valuesOf(tile, plane) {
    const path = pathOf(tile, plane);
    const values = this.#kept.get(path);
    if (values) {
      this.#kept.delete(path);
      this.#kept.set(path, values);
    }
    return values;
  }

  /**
   * Fetch these, in this order, and stop fetching all others. One that failed is tried again once it has left.
   * @param {Tile[]} tiles
   * @param {Plane[]} planes
   */
  want(tiles, planes) {
    this.#wanted = new Set(tiles.flatMap(tile => planes.map(plane => pathOf(tile, plane))));
    for (const [path, request] of this.#loading) {
      if (this.#wanted.has(path)) continue;
      request.abort();
      this.#loading.delete(path);
    }
    for (const path of this.#faults.keys()) {
      if (!this.#wanted.has(path)) this.#faults.delete(path);
    }
    this.#loadNext();
  }

  #loadNext() {
    for (const path of this.#wanted) {
      // One more than the server has threads keeps them busy, and leaves the browser a connection for values.
      if (this.#loading.size > scene.threads) break;
      if (!this.#kept.has(path) && !this.#faults.has(path) && !this.#loading.has(path)) this.#load(path);
    }
  }

  /** @param {string} path */
  async #load(path) {
    const request = new AbortController();
    this.#loading.set(path, request);
    try {
      const response = await ask(path, { signal: request.signal });
      const Numbers = ARRAYS[String(response.headers.get("X-Dtype"))];
      const values = new Numbers(await response.arrayBuffer());
      const isPremultiplied = scene.premultiplied && scene.opaque !== null && !path.startsWith("tile/error/");
      this.#keep(path, isPremultiplied ? straightened(values) : values);
    } catch (error) {
      if (request.signal.aborted) return;
      this.#faults.set(path, messageOf(error));
    }
    if (this.#loading.get(path) === request) this.#loading.delete(path);
    this.#loadNext();
    this.onArrival();
  }

  /**
   * @param {string} path
   * @param {Values} values
   */
  #keep(path, values) {
    this.#kept.set(path, values);
    let total = 0;
    for (const kept of this.#kept.values()) total += bytesOf(kept);
    for (const [oldPath, old] of this.#kept) {
      if (total <= KEPT_BYTES) break;
      if (this.#wanted.has(oldPath)) continue;
      this.#kept.delete(oldPath);
      total -= bytesOf(old);
    }
  }
}

/**
 * A tile's painted canvas, at four bytes a pixel, lives as long as its values.
 * @param {Values} values
 */
function bytesOf(values) {
  return values.byteLength + (4 * values.length) / depth;
}

/**
 * Return the colours as they were before their multiplication by alpha.
 * @param {Values} values
 */
function straightened(values) {
  const straight = Float64Array.from(values);
  for (let pixel = 0; pixel < values.length; pixel += depth) {
    const alpha = values[pixel + scene.colours] / Number(scene.opaque);
    for (let sample = 0; sample < scene.colours; sample++) straight[pixel + sample] /= alpha;
  }
  return straight;
}
