// Tiles arrive as numbers and are shaded here, so that a change of contrast needs no request.

const KEPT_BYTES = 256e6;
const ARRAYS = {
  uint8: Uint8Array, int8: Int8Array, uint16: Uint16Array, int16: Int16Array,
  float32: Float32Array, float64: Float64Array,
};

export class Tiles {
  #kept = new Map(); // least recently used first
  #loading = new Map();
  #faults = new Map();
  #wanted = new Set();

  constructor(scene, onChange) {
    this.scene = scene;
    this.onChange = onChange;
    this.depth = scene.colours + (scene.opaque !== null);
  }

  // The tiles of a level that meet a box of the image. Each has its own box, in pixels of level 0.
  covering(picture, level, slice, box) {
    const { rows, columns, sides } = this.scene;
    const size = 2 ** level, span = sides[level] * size, found = [];
    for (let row = Math.max(0, Math.floor(box.top / span)); row * span < Math.min(box.bottom, rows); row++) {
      for (let column = Math.max(0, Math.floor(box.left / span)); column * span < Math.min(box.right, columns); column++) {
        const top = row * span, left = column * span;
        const height = Math.ceil(Math.min(span, rows - top) / size), width = Math.ceil(Math.min(span, columns - left) / size);
        const path = `tile/${picture}/${level}/${row}/${column}/${slice}`;
        found.push({ path, picture, level, width, height, top, left, bottom: top + height * size, right: left + width * size });
      }
    }
    return found;
  }

  has(tile) { return this.#kept.has(tile.path); }

  fault(tile) { return this.#faults.get(tile.path); }

  // Fetch these, in this order, and stop fetching all others. One that failed is tried again once it has left the screen.
  want(tiles) {
    this.#wanted = new Set(tiles.map(tile => tile.path));
    for (const [path, request] of this.#loading) {
      if (!this.#wanted.has(path)) { request.abort(); this.#loading.delete(path); }
    }
    for (const path of this.#faults.keys()) if (!this.#wanted.has(path)) this.#faults.delete(path);
    for (const tile of tiles) {
      // One more than the server has threads keeps them busy, and leaves the browser a connection for values.
      if (this.#loading.size > this.scene.threads) break;
      if (!this.has(tile) && !this.fault(tile) && !this.#loading.has(tile.path)) this.#load(tile.path);
    }
  }

  async #load(path) {
    const request = new AbortController();
    this.#loading.set(path, request);
    try {
      const response = await fetch(path, { signal: request.signal });
      if (!response.ok) throw new Error(await response.text());
      this.#keep(path, new ARRAYS[response.headers.get("X-Dtype")](await response.arrayBuffer()));
    } catch (error) {
      if (request.signal.aborted) return;
      this.#faults.set(path, error instanceof TypeError ? "The server does not answer. Is stpdask view still running?" : error.message);
    }
    if (this.#loading.get(path) === request) this.#loading.delete(path);
    this.onChange();
  }

  #keep(path, values) {
    this.#kept.set(path, { values, bytes: values.byteLength + 4 * values.length / this.depth });
    let total = 0;
    for (const { bytes } of this.#kept.values()) total += bytes;
    for (const [old, { bytes }] of this.#kept) {
      if (total <= KEPT_BYTES) break;
      if (!this.#wanted.has(old)) { this.#kept.delete(old); total -= bytes; }
    }
  }

  // A canvas of the tile, with `low` black and `high` white.
  shaded(tile, { low, high }) {
    const entry = this.#kept.get(tile.path);
    this.#kept.delete(tile.path);
    this.#kept.set(tile.path, entry);
    if (entry.low === low && entry.high === high) return entry.canvas;
    const { colours, opaque, premultiplied, palette } = this.scene, { values } = entry, { depth } = this;
    const image = new ImageData(tile.width, tile.height), out = image.data, gain = 255 / (high - low || Number.MIN_VALUE);
    const green = colours === 3 ? 1 : 0, blue = 2 * green;
    for (let from = 0, to = 0; to < out.length; from += depth, to += 4) {
      let r = values[from], g = values[from + green], b = values[from + blue];
      if (r !== r && g !== g && b !== b) continue; // a hole
      out[to + 3] = 255;
      if (tile.picture === "error") {
        const heat = 3 * gain * (Math.max(r || 0, g || 0, b || 0, values[from + depth - 1] || 0) - low);
        out[to] = heat; out[to + 1] = heat - 255; out[to + 2] = heat - 510;
        continue;
      }
      if (palette && 3 * r < palette.length) {
        out[to] = palette[3 * r]; out[to + 1] = palette[3 * r + 1]; out[to + 2] = palette[3 * r + 2];
        continue;
      }
      if (opaque !== null) {
        const alpha = values[from + colours] / opaque;
        out[to + 3] = 255 * alpha;
        if (premultiplied) { r /= alpha; g /= alpha; b /= alpha; }
      }
      out[to] = (r - low) * gain; out[to + 1] = (g - low) * gain; out[to + 2] = (b - low) * gain;
    }
    entry.canvas ??= Object.assign(document.createElement("canvas"), { width: tile.width, height: tile.height });
    entry.canvas.getContext("2d").putImageData(image, 0, 0);
    return Object.assign(entry, { low, high }).canvas;
  }

  // The extremes of these tiles inside a box, and the values between which all but a few hot or dead pixels lie.
  spread(tiles, box) {
    const sample = [], loaded = tiles.filter(tile => this.has(tile));
    let min = Infinity, max = -Infinity, seen = 0;
    const shown = loaded.map(tile => {
      const size = 2 ** tile.level;
      const ends = (start, stop, count) => [Math.max(0, Math.floor(start / size)), Math.min(count, Math.ceil(stop / size))];
      return [...ends(box.top - tile.top, box.bottom - tile.top, tile.height), ...ends(box.left - tile.left, box.right - tile.left, tile.width)];
    });
    const count = shown.reduce((sum, [top, bottom, left, right]) => sum + (bottom - top) * (right - left), 0);
    const every = Math.ceil(count / 30000);
    loaded.forEach((tile, index) => {
      const [top, bottom, left, right] = shown[index], { values } = this.#kept.get(tile.path);
      for (let y = top; y < bottom; y++) {
        for (let x = left; x < right; x++) {
          const taken = seen++ % every === 0;
          for (let band = 0; band < this.scene.colours; band++) {
            const value = values[(y * tile.width + x) * this.depth + band];
            if (!Number.isFinite(value)) continue;
            if (value < min) min = value;
            if (value > max) max = value;
            if (taken) sample.push(value);
          }
        }
      }
    });
    if (min > max) return { min: 0, max: 0, low: 0, high: 0 };
    const sorted = Float64Array.from(sample).sort(), cut = Math.floor(sorted.length / 1000);
    const low = sorted[cut], high = sorted[sorted.length - 1 - cut];
    return low < high ? { min, max, low, high } : { min, max, low: min, high: max };
  }
}
