// What values the tiles on the screen hold.

import { depth, packingOf, scene } from "./server.js";

/** So many pixels tell the tails of the values well enough, and are sorted in a few milliseconds. */
const SAMPLED_PIXELS = 30000;

/**
 * @typedef {object} Survey The finite values in view, in the source's units.
 * @property {number} min Infinity if there are none.
 * @property {number} max
 * @property {Float64Array} sample Some of them, sorted.
 * @property {boolean} hasInfinity In an error map, that marks a sample which is a hole in only one picture.
 * @property {number} largestStored The greatest stored number.
 */

/**
 * Survey one plane, within a box of the image.
 * @param {import("./tiles.js").Tiles} cache
 * @param {Tile[]} tiles
 * @param {Plane} plane
 * @param {Box} box
 * @returns {Survey}
 */
export function survey(cache, tiles, plane, box) {
  const parts = tiles.flatMap(tile => {
    const values = cache.valuesOf(tile, plane);
    return values ? [{ tile, values, ...partOf(tile, box) }] : [];
  });
  const pixels = parts.reduce((sum, part) => sum + (part.bottom - part.top) * (part.right - part.left), 0);
  const every = Math.ceil(pixels / SAMPLED_PIXELS);
  /** @type {number[]} */
  const taken = [];
  let [min, max, largestStored, hasInfinity] = [Infinity, -Infinity, -Infinity, false];
  for (const { tile, values, top, bottom, left, right } of parts) {
    const isError = tile.picture === "error";
    // Alpha has no part in the contrast, but it can be wrong.
    for (let sample = 0; sample < (isError ? depth : scene.colours); sample++) {
      let [scale, offset] = packingOf(plane.slice + sample);
      if (isError) [scale, offset] = [Math.abs(scale), 0];
      let untilTaken = 1;
      for (let y = top; y < bottom; y++) {
        for (let x = left; x < right; x++) {
          const stored = values[(y * tile.width + x) * depth + sample];
          if (stored === Infinity) hasInfinity = true;
          if (!Number.isFinite(stored)) continue;
          const value = stored * scale + offset;
          if (value < min) min = value;
          if (value > max) max = value;
          if (stored > largestStored) largestStored = stored;
          if (--untilTaken) continue;
          taken.push(value);
          untilTaken = every;
        }
      }
    }
  }
  return { min, max, sample: Float64Array.from(taken).sort(), hasInfinity, largestStored };
}

/**
 * Return the pixels of a tile that lie in a box, counted within the tile.
 * @param {Tile} tile
 * @param {Box} box
 * @returns {Box}
 */
function partOf(tile, box) {
  const size = 2 ** tile.level;
  return {
    top: Math.max(0, Math.floor((box.top - tile.top) / size)),
    bottom: Math.min(tile.height, Math.ceil((box.bottom - tile.top) / size)),
    left: Math.max(0, Math.floor((box.left - tile.left) / size)),
    right: Math.min(tile.width, Math.ceil((box.right - tile.left) / size)),
  };
}
