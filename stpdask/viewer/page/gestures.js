// The mouse, the keys and the buttons that move the camera and the wipe.

import { byId, clamp } from "./dom.js";
import { canvas } from "./stage.js";

/** A turn of the wheel by so many pixels doubles the zoom. */
const WHEEL_PIXELS = 300;
const WIPE_STEP = 0.02;

/**
 * Return the pixel of the canvas under an event.
 * @param {MouseEvent} event
 */
function placeOf(event) {
  return { x: Math.round(event.clientX * devicePixelRatio), y: Math.round(event.clientY * devicePixelRatio) };
}

/**
 * @param {import("./camera.js").Camera} camera
 * @param {import("./cursor.js").Cursor} cursor
 */
export function followPointer(camera, cursor) {
  canvas.onpointerdown = event => {
    canvas.setPointerCapture(event.pointerId);
    cursor.pointer = placeOf(event);
    cursor.show();
  };
  canvas.onpointermove = event => {
    if (!event.isPrimary) return;
    const last = cursor.pointer;
    const now = (cursor.pointer = placeOf(event));
    if (last && canvas.hasPointerCapture(event.pointerId)) camera.pan(last.x - now.x, last.y - now.y);
    else cursor.show();
  };
  canvas.ondblclick = event => camera.zoomTo(2 * camera.zoom, placeOf(event));
  /** @param {WheelEvent} event */
  const onWheel = event => {
    event.preventDefault();
    let pixels = event.deltaY;
    if (event.deltaMode) pixels *= 30; // some browsers count in lines
    else if (event.ctrlKey) pixels *= 5; // a pinch on a touchpad comes as small steps with Ctrl
    camera.zoomTo(camera.zoom * 2 ** (-pixels / WHEEL_PIXELS), placeOf(event));
  };
  canvas.addEventListener("wheel", onWheel, { passive: false });
}

/**
 * The keys work wherever the focus is, except those that the focused control needs for itself.
 * @param {import("./camera.js").Camera} camera
 */
export function followKeysAndButtons(camera) {
  const zoomIn = (byId("in").onclick = () => camera.zoomTo(2 * camera.zoom));
  const zoomOut = (byId("out").onclick = () => camera.zoomTo(camera.zoom / 2));
  const fit = (byId("fit").onclick = () => camera.fit());
  const actualSize = (byId("actual").onclick = () => camera.zoomTo(1));
  /** @type {Record<string, () => void>} */
  const actions = {
    "+": zoomIn,
    "=": zoomIn,
    "-": zoomOut,
    0: fit,
    1: actualSize,
    ArrowLeft: () => camera.pan(-camera.width / 4, 0),
    ArrowRight: () => camera.pan(camera.width / 4, 0),
    ArrowUp: () => camera.pan(0, -camera.height / 4),
    ArrowDown: () => camera.pan(0, camera.height / 4),
  };
  /** @param {KeyboardEvent} event */
  const onKey = event => {
    const control = event.target instanceof HTMLInputElement ? event.target.type : "";
    if (control === "number") {
      if (event.key === "Enter" || event.key === "Escape") canvas.focus();
      return;
    }
    const takesArrows = control === "range" || control === "radio" || event.target === byId("wipe");
    const isTaken = event.ctrlKey || event.metaKey || event.altKey || (takesArrows && event.key.startsWith("Arrow"));
    if (isTaken || !actions[event.key]) return;
    event.preventDefault();
    actions[event.key]();
  };
  addEventListener("keydown", onKey, { capture: true });
}

/** @param {import("./page.js").View} view */
export function followWipe({ choice, redraw }) {
  const handle = byId("wipe");
  /** @param {number} share */
  const move = share => {
    choice.wipe = clamp(share, 0, 1);
    redraw();
  };
  handle.onpointerdown = event => handle.setPointerCapture(event.pointerId);
  handle.onpointermove = event => {
    if (handle.hasPointerCapture(event.pointerId)) move(placeOf(event).x / canvas.width);
  };
  handle.onkeydown = event => {
    if (event.key === "ArrowLeft") move(choice.wipe - WIPE_STEP);
    if (event.key === "ArrowRight") move(choice.wipe + WIPE_STEP);
  };
}
