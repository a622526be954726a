// Requests to stpdask view.

/** @type {Scene} */
export const scene = await (await fetch("scene.json")).json();

/** The samples of one pixel: its colours, and any alpha. */
export const depth = scene.colours + Number(scene.opaque !== null);

/** The server has opened the store again for another window, and no longer has what this page shows. */
export class Outdated extends Error {}

/**
 * Fetch a path of this page's edition. A failure has a message for the user.
 * @param {string} path
 * @param {RequestInit} [options]
 */
export async function ask(path, options) {
  const response = await fetch(`${path}?edition=${scene.edition}`, options).catch(() => {
    throw new Error("The server does not answer. Is stpdask view still running?");
  });
  if (response.status === 409) throw new Outdated(await response.text());
  if (!response.ok) throw new Error(await response.text());
  return response;
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @param {number} slice */
export function packingOf(slice) {
  return scene.packings[slice % scene.packings.length];
}

/**
 * Return the unit that all colours of these planes share, if they do.
 * @param {Plane[]} planes
 */
export function unitOf(planes) {
  const slices = planes.flatMap(({ slice }) => (scene.colours === 3 ? [slice, slice + 1, slice + 2] : [slice]));
  const units = new Set(slices.map(slice => scene.units[slice % scene.units.length]));
  return units.size === 1 ? [...units][0] : "";
}
