// The largest error in view, beside the store's own.

import { byId, showLines } from "./dom.js";
import { warn } from "./notices.js";
import { scene, unitOf } from "./server.js";

/** An error may exceed the recorded one by this factor, as in suspicion.py. */
const SLACK = 1.05;

/**
 * Show the figures of an error map, and return the largest error.
 * @param {Plane[]} planes
 * @param {import("./survey.js").Survey[]} surveys One for each plane.
 * @param {boolean} isWhole Whether all tiles have come.
 */
export function showErrors(planes, surveys, isWhole) {
  const largest = Math.max(0, ...surveys.map(found => found.max));
  const worst = planes[surveys.findIndex(found => found.max === largest)];
  let text = planes.length ? "no data" : "no channel is on";
  if (worst) text = `${Number(largest.toPrecision(6))} ${unitOf([worst])}`.trim();
  if (!isWhole) text = worst ? `at least ${text}` : "";
  /** @type {Lines} */
  const lines = [["in this view", text], ["in the whole store", scene.largest_error ?? "not recorded"]];
  if (surveys.some(found => found.hasInfinity)) lines.push(["in white", "missing in only one of the two"]);
  showLines(byId("errors"), lines);

  // The server compared only a sample of the original, and this view may show more.
  const bound = scene.error_bound ?? Infinity;
  if (!scene.warnings.length && surveys.some(found => found.largestStored > SLACK * bound)) {
    warn(`${scene.source} does not seem to be the original: it differs by more than the store's largest error.`);
  }
  return largest;
}
