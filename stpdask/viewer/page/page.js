// Puts the page together, and draws it once in a frame whenever something has changed.

import { adaptContrasts } from "./adapting.js";
import { Camera } from "./camera.js";
import { Choice } from "./choice.js";
import { ContrastPanel } from "./contrast-panel.js";
import { Contrasts } from "./contrast.js";
import { Cursor } from "./cursor.js";
import { byId, showLines } from "./dom.js";
import { followKeysAndButtons, followPointer, followWipe } from "./gestures.js";
import { Link } from "./link.js";
import { showFault, warn, watch } from "./notices.js";
import { scene } from "./server.js";
import { Sliders } from "./sliders.js";
import { Stage, canvas } from "./stage.js";
import { Tiles } from "./tiles.js";

/** While tiles come, the picture is drawn only this often. Drawing takes cores that could be decoding. */
const LOADING_MILLISECONDS = 150;

/** @typedef {typeof view} View What the parts of the page share. */
const view = {
  camera: new Camera(redraw),
  choice: new Choice(),
  contrasts: new Contrasts(),
  tiles: new Tiles(onTile),
  contrastsInUse,
  redraw,
};
const { camera, choice, contrasts, tiles } = view;
const stage = new Stage(view);
const cursor = new Cursor(view);
const sliders = new Sliders(view);
const contrastPanel = new ContrastPanel(view);
const link = new Link(view);
const modes = [...byId("modes").querySelectorAll("input")];
let isScheduled = false;
let loadingTimer = 0;

/** @returns {import("./contrast.js").Contrast[]} */
function contrastsInUse() {
  if (choice.mode === "error") return [contrasts.byKey(choice.errorKey)];
  return choice.planes().map(plane => contrasts.of(plane));
}

function redraw() {
  byId("main").ariaBusy = "true";
  if (!isScheduled) requestAnimationFrame(draw);
  isScheduled = true;
}

function onTile() {
  if (tiles.finished) redraw();
  else loadingTimer ||= setTimeout(redraw, LOADING_MILLISECONDS);
}

function draw() {
  isScheduled = false;
  clearTimeout(loadingTimer);
  loadingTimer = 0;
  const visible = stage.visibleTiles();
  tiles.want(visible, choice.planes());
  adaptContrasts(view, visible, () => contrastPanel.show());
  stage.draw();
  showControls();
  showFault(tiles.fault);
  cursor.show();
  link.write();
  byId("main").ariaBusy = String(!tiles.finished);
}

function showControls() {
  const { zoom } = camera;
  const ratio = Number((zoom >= 1 ? zoom : 1 / zoom).toPrecision(3));
  byId("zoom").textContent = zoom >= 1 ? `${ratio}:1` : `1:${ratio}`;
  for (const radio of modes) radio.checked = radio.value === choice.mode;
  byId("wipe").hidden = choice.mode !== "wipe";
  byId("wipe").style.left = `${100 * choice.wipe}%`;
  byId("wipe").ariaValueNow = `${Math.round(100 * choice.wipe)}`;
  byId("error-figures").hidden = choice.mode !== "error";
  sliders.show();
  contrastPanel.show();
}

function resize() {
  const width = Math.max(1, Math.round(canvas.clientWidth * devicePixelRatio));
  const height = Math.max(1, Math.round(canvas.clientHeight * devicePixelRatio));
  camera.resize(width, height);
}

document.title = byId("name").textContent = scene.name.split(/[\\/]/).pop() ?? "";
byId("name").title = scene.name;
showLines(byId("figures"), scene.figures);
scene.warnings.forEach(warn);
const turn = Math.round(scene.turn);
if (turn) warn(`This map's grid is turned: north is ${Math.abs(turn)}° to the ${turn > 0 ? "right" : "left"} of up.`);
byId("modes").hidden = !scene.source;
for (const radio of modes) {
  radio.onchange = () => {
    choice.mode = /** @type {Mode} */ (radio.value);
    redraw();
  };
}
byId("fold").onclick = () => {
  byId("fold").ariaExpanded = String(byId("panel").classList.toggle("open"));
};
followPointer(camera, cursor);
followKeysAndButtons(camera);
followWipe(view);
addEventListener("resize", resize);
addEventListener("hashchange", () => link.read());

resize();
link.read();
// The first tiles are asked for now, and not a frame later.
tiles.want(stage.visibleTiles(), choice.planes());
watch();
