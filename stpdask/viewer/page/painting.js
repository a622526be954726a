// Values into colours, as api/showing/painting.py does: a picture is a sum of layers, each a share of a colour.

import { halfSpan } from "./contrast.js";
import { element } from "./dom.js";
import { depth, packingOf, scene } from "./server.js";

/** @type {Colour[]} */
const PRIMARIES = [[255, 0, 0], [0, 255, 0], [0, 0, 255]];
/** @type {Colour} */
const WHITE = [255, 255, 255];

/** @type {WeakMap<Values, {recipe: string, canvas: HTMLCanvasElement}>} By the values of the first layer. */
const painted = new WeakMap();

/**
 * Return a canvas of a tile. There is at least one layer; those of an error map all have its limits.
 * @param {Tile} tile
 * @param {Layer[]} layers
 */
export function canvasOf(tile, layers) {
  const recipe = JSON.stringify(layers.map(({ plane, limits }) => [plane, limits]));
  const last = painted.get(layers[0].values);
  if (last?.recipe === recipe) return last.canvas;
  const image = new ImageData(tile.width, tile.height);
  if (tile.picture === "error") paintErrors(image.data, layers);
  else layers.forEach(layer => paintLayer(image.data, layer));
  const canvas = last?.canvas ?? element("canvas", { width: tile.width, height: tile.height });
  canvas.getContext("2d")?.putImageData(image, 0, 0);
  painted.set(layers[0].values, { recipe, canvas });
  return canvas;
}

/**
 * @param {Uint8ClampedArray} rgba
 * @param {Layer} layer
 */
function paintLayer(rgba, { plane, values, limits }) {
  if (scene.colours === 3) {
    paintRgb(rgba, values, plane.slice, limits);
  } else {
    const colour = plane.channel === undefined ? WHITE : scene.channels[plane.channel].colour;
    addShares(rgba, values, depth, packingOf(plane.slice), limits, colour);
  }
  if (scene.palette) applyPalette(rgba, values, scene.palette);
  if (scene.opaque !== null) applyAlpha(rgba, values, scene.opaque);
}

/**
 * Return the gain and the shift that take a stored number to 0 at the lower limit, and to `brightest` at the upper.
 * @param {[number, number]} packing
 * @param {Limits} limits
 * @param {number} brightest
 */
function rampOf([scale, offset], limits, brightest) {
  const half = halfSpan(limits) || 0.5;
  return { gain: brightest * (scale / 2 / half), shift: brightest * ((offset / 2 - limits[0] / 2) / half) };
}

/**
 * Paint the three primaries in one pass. With `addShares` for each, a pan into large tiles takes a frame longer.
 * @param {Uint8ClampedArray} rgba
 * @param {Values} values
 * @param {number} slice That of red.
 * @param {Limits} limits
 */
function paintRgb(rgba, values, slice, limits) {
  const [red, green, blue] = [0, 1, 2].map(sample => rampOf(packingOf(slice + sample), limits, 255));
  for (let from = 0, to = 0; to < rgba.length; from += depth, to += 4) {
    const r = values[from];
    const g = values[from + 1];
    const b = values[from + 2];
    if (Number.isNaN(r) && Number.isNaN(g) && Number.isNaN(b)) continue;
    rgba[to] = r * red.gain + red.shift;
    rgba[to + 1] = g * green.gain + green.shift;
    rgba[to + 2] = b * blue.gain + blue.shift;
    rgba[to + 3] = 255;
  }
}

/**
 * Add a colour to each pixel, by how far its value lies between the limits. A pixel without a value stays clear.
 * @param {Uint8ClampedArray} rgba
 * @param {Values} values
 * @param {number} step The distance from one pixel's value to the next's.
 * @param {[number, number]} packing
 * @param {Limits} limits
 * @param {Colour} colour
 */
function addShares(rgba, values, step, packing, limits, colour) {
  colour.forEach((brightest, primary) => {
    if (!brightest) return;
    const { gain, shift } = rampOf(packing, limits, brightest);
    for (let from = 0, to = 0; to < rgba.length; from += step, to += 4) {
      const level = values[from] * gain + shift;
      if (Number.isNaN(level)) continue;
      if (level > 0) rgba[to + primary] += level < brightest ? level : brightest;
      rgba[to + 3] = 255;
    }
  });
}

/**
 * @param {Uint8ClampedArray} rgba
 * @param {Values} values
 * @param {number} opaque
 */
function applyAlpha(rgba, values, opaque) {
  for (let from = scene.colours, to = 3; to < rgba.length; from += depth, to += 4) {
    rgba[to] *= values[from] / opaque;
  }
}

/**
 * @param {Uint8ClampedArray} rgba
 * @param {Values} codes
 * @param {number[]} palette
 */
function applyPalette(rgba, codes, palette) {
  for (let from = 0, to = 0; to < rgba.length; from += depth, to += 4) {
    const entry = 3 * codes[from];
    if (!(entry >= 0 && entry < palette.length)) continue;
    for (let primary = 0; primary < 3; primary++) rgba[to + primary] = palette[entry + primary];
  }
}

/**
 * Paint each pixel's largest error from black through red and yellow to white.
 * @param {Uint8ClampedArray} rgba
 * @param {Layer[]} layers
 */
function paintErrors(rgba, layers) {
  const largest = new Float64Array(rgba.length / 4).fill(NaN);
  for (const { plane, values } of layers) {
    for (let sample = 0; sample < depth; sample++) {
      const scale = Math.abs(packingOf(plane.slice + sample)[0]);
      for (let pixel = 0; pixel < largest.length; pixel++) {
        const error = values[pixel * depth + sample] * scale;
        if (error > largest[pixel] || Number.isNaN(largest[pixel])) largest[pixel] = error;
      }
    }
  }
  const [low, high] = layers[0].limits;
  const third = (high - low || 1) / 3;
  PRIMARIES.forEach((colour, n) => {
    addShares(rgba, largest, 1, [1, 0], [low + n * third, low + (n + 1) * third], colour);
  });
}
