// Keeping each contrast in step with the values on the screen.

import { showErrors } from "./errors.js";
import { scene } from "./server.js";
import { survey } from "./survey.js";

/** The sliders take in the values of a new view this much later, so that no pan waits for them. */
const REST_MILLISECONDS = 250;

let restTimer = 0;

/**
 * Call this before each drawing.
 * @param {import("./page.js").View} view
 * @param {Tile[]} visible
 * @param {() => void} onRest Called when the sliders' ends have changed, some time after the drawing.
 */
export function adaptContrasts({ camera, choice, contrasts, tiles }, visible, onRest) {
  const planes = choice.planes();
  const isWhole = tiles.finished && !tiles.fault;
  const box = camera.box();
  /** @param {Plane} plane */
  const surveyOf = plane => survey(tiles, visible, plane, box);
  clearTimeout(restTimer);
  if (choice.mode === "error") {
    const largest = showErrors(planes, planes.map(surveyOf), isWhole);
    contrasts.byKey(choice.errorKey).fitErrors(largest);
    return;
  }
  for (const plane of planes) {
    const contrast = contrasts.of(plane);
    if (contrast.needsFitting(plane.slice, isWhole)) contrast.fit(plane.slice, surveyOf(plane), isWhole);
  }
  if (!isWhole) return;
  restTimer = setTimeout(() => {
    for (const plane of planes) {
      const { min, max } = scene.range ? { min: scene.range[0], max: scene.range[1] } : surveyOf(plane);
      contrasts.of(plane).setSliderEnds(min, max);
    }
    onRest();
  }, REST_MILLISECONDS);
}
