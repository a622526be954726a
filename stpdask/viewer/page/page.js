// Text from files reaches the page only through textContent.

import { Tiles } from "./tiles.js";

const LARGEST_ZOOM = 128;
const $ = selector => document.querySelector(selector);
const element = (name, properties) => Object.assign(document.createElement(name), properties);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

const scene = await (await fetch("scene.json")).json();
const canvas = $("canvas"), context = canvas.getContext("2d");
const tiles = new Tiles(scene, redraw);
const indices = scene.sliders.map(slider => slider.start);
const contrasts = new Map(scene.range ? [[channel(), fixedContrast()]] : []);
// `left` and `top` are the image's coordinates at the canvas's corner; `zoom` is screen pixels for one of the image.
let left = 0, top = 0, zoom = 1, fitted = true;
let mode = "result", wipe = 0.5, finishedSlice = null, contrast = null, scheduled = false;
let pointer = null, asked = null, asking = false;

function slice() {
  return scene.sliders.reduce((sum, slider, axis) => sum + slider.stride * indices[axis], 0);
}

// Each channel has its own contrast. Along other axes it stays, so that their slices can be compared.
function channel() {
  return String(indices.filter((_, axis) => scene.sliders[axis].channels));
}

function contrastKey() {
  return mode === "error" ? `error ${channel()}` : channel();
}

function fixedContrast() {
  const [low, high] = scene.range;
  return { low, high, min: low, max: high };
}

function boxOf(from, to) {
  return { left: left + from / zoom, right: left + to / zoom, top, bottom: top + canvas.height / zoom };
}

// What is on screen: a picture for each band of the canvas, and its tiles.
function panes() {
  const split = Math.round(wipe * canvas.width);
  const bands = mode === "wipe"
    ? [["source", 0, split], ["sketch", split, canvas.width]]
    : [[mode === "error" ? mode : "sketch", 0, canvas.width]];
  // The error map is never drawn smaller than it is, which would drop the pixels that matter.
  const level = clamp((mode === "error" ? Math.ceil : Math.round)(-Math.log2(zoom)), 0, scene.sides.length - 1);
  return bands.map(([picture, from, to]) => ({ from, to, tiles: tiles.covering(picture, level, slice(), boxOf(from, to)) }));
}

function redraw() {
  $("main").setAttribute("aria-busy", "true");
  if (!scheduled) requestAnimationFrame(draw);
  scheduled = true;
}

function draw() {
  scheduled = false;
  const shown = panes(), wanted = shown.flatMap(pane => pane.tiles), box = boxOf(0, canvas.width);
  const offCentre = tile => Math.hypot(tile.left + tile.right - box.left - box.right, tile.top + tile.bottom - box.top - box.bottom);
  tiles.want(wanted.sort((a, b) => offCentre(a) - offCentre(b)));
  const finished = wanted.every(tile => tiles.has(tile) || tiles.fault(tile));
  contrast = contrasts.get(contrastKey()) ?? measureContrast(wanted, box, finished);
  context.fillStyle = "#121417";
  context.fillRect(0, 0, canvas.width, canvas.height);
  for (const pane of shown) {
    clipped([pane.from, 0, pane.to - pane.from, canvas.height], () =>
      clipped(onScreen({ left: 0, top: 0, right: scene.columns, bottom: scene.rows }), () => pane.tiles.forEach(drawTile)));
  }
  if (finished) finishedSlice = slice();
  const fault = wanted.map(tile => tiles.fault(tile)).find(Boolean);
  Object.assign($("#fault"), { hidden: !fault, textContent: fault ?? "" });
  $("main").setAttribute("aria-busy", String(!finished));
  showControls();
  showValue();
}

// It is settled by the first whole view that is not blank.
function measureContrast(wanted, box, finished) {
  const found = tiles.spread(wanted, box), blank = found.min === found.max;
  if (mode === "error") Object.assign(found, { low: 0, min: 0, high: found.max });
  else if (scene.inverted) [found.low, found.high] = [found.high, found.low];
  if (finished && !blank) contrasts.set(contrastKey(), found);
  return found;
}

function onScreen(box) {
  const x = Math.round((box.left - left) * zoom), y = Math.round((box.top - top) * zoom);
  return [x, y, Math.round((box.right - left) * zoom) - x, Math.round((box.bottom - top) * zoom) - y];
}

function clipped(rectangle, paint) {
  context.save();
  context.beginPath();
  context.rect(...rectangle);
  context.clip();
  paint();
  context.restore();
}

function paste(tile) {
  context.imageSmoothingEnabled = zoom * 2 ** tile.level < 1 || (tile.level > 0 && mode !== "error");
  context.clearRect(...onScreen(tile));
  context.drawImage(tiles.shaded(tile, contrast), ...onScreen(tile));
}

// Until a tile comes, the last slice and other levels stand in for it.
function drawTile(tile) {
  if (tiles.has(tile)) return paste(tile);
  if (tiles.fault(tile)) return;
  const others = finishedSlice === null ? [] : tiles.covering(tile.picture, tile.level, finishedSlice, tile);
  for (let level = scene.sides.length - 1; level >= Math.max(0, tile.level - 1); level--) {
    others.push(...tiles.covering(tile.picture, level, slice(), tile));
  }
  clipped(onScreen(tile), () => others.filter(other => tiles.has(other)).forEach(paste));
}

function showControls() {
  $("#zoom").value = zoom >= 1 ? `${+zoom.toPrecision(3)}:1` : `1:${+(1 / zoom).toPrecision(3)}`;
  $("#wipe").hidden = mode !== "wipe";
  $("#wipe").style.left = `${100 * wipe}%`;
  $("#wipe").setAttribute("aria-valuenow", Math.round(100 * wipe));
  $("#scale").textContent = mode === "error" ? "Largest absolute error" : "Contrast";
  $("#ramp").className = mode === "error" ? "heat" : "";
  for (const end of ["low", "high"]) {
    const box = $(`#${end}`), share = (contrast[end] - contrast.min) / (contrast.max - contrast.min);
    // Enough digits to tell the two ends apart, even on a large offset.
    const digits = 5 + Math.ceil(Math.log10(Math.abs(contrast[end] / (contrast.high - contrast.low)) || 1));
    if (document.activeElement !== box) box.value = +contrast[end].toPrecision(clamp(digits, 5, 17));
    $(`#${end}-slider`).value = 1000 * share || 0;
  }
}

function list(target, pairs) {
  target.replaceChildren(...pairs.flatMap(([name, text]) => [element("dt", { textContent: name }), element("dd", { textContent: text })]));
}

// The server gives the pixel itself, whatever the zoom, in the digits of its own type.
async function showValue() {
  if (!pointer || asking) return;
  const y = Math.floor(top + (pointer.y + 0.5) / zoom), x = Math.floor(left + (pointer.x + 0.5) / zoom);
  const path = `value/${y}/${x}/${slice()}`;
  if (path === asked) return;
  asked = path;
  if (y < 0 || x < 0 || y >= scene.rows || x >= scene.columns) return list($("#cursor"), []);
  asking = true;
  const values = await fetch(path).then(response => response.json()).catch(() => ({}));
  const pairs = [["row, column", `${y}, ${x}`], ["result", values.result], ["original", values.source]];
  list($("#cursor"), pairs.filter(([, text]) => text));
  asking = false;
  showValue();
}

function fittingZoom() {
  return Math.min(canvas.width / scene.columns, canvas.height / scene.rows, LARGEST_ZOOM);
}

function moveTo(newLeft, newTop) {
  // The middle of the screen stays on the image, and the image's corner on a whole pixel of the screen.
  const halfWidth = canvas.width / zoom / 2, halfHeight = canvas.height / zoom / 2;
  left = Math.round(clamp(newLeft, -halfWidth, scene.columns - halfWidth) * zoom) / zoom;
  top = Math.round(clamp(newTop, -halfHeight, scene.rows - halfHeight) * zoom) / zoom;
  fitted = false;
  redraw();
}

function pan(right, down) {
  moveTo(left + right / zoom, top + down / zoom);
}

function zoomTo(wanted, x = canvas.width / 2, y = canvas.height / 2) {
  const column = left + x / zoom, row = top + y / zoom;
  zoom = clamp(wanted, Math.min(fittingZoom(), 1) / 2, LARGEST_ZOOM);
  moveTo(column - x / zoom, row - y / zoom);
}

function fit() {
  zoom = fittingZoom();
  moveTo((scene.columns - canvas.width / zoom) / 2, (scene.rows - canvas.height / zoom) / 2);
  fitted = true;
}

function resize() {
  canvas.width = Math.max(1, Math.round(canvas.clientWidth * devicePixelRatio));
  canvas.height = Math.max(1, Math.round(canvas.clientHeight * devicePixelRatio));
  if (fitted) fit(); else redraw();
}

function placeOf(event) {
  return { x: Math.round(event.clientX * devicePixelRatio), y: Math.round(event.clientY * devicePixelRatio) };
}

function setContrast(end, value) {
  if (!Number.isFinite(value)) return;
  const { min, max } = contrast;
  contrast = { ...contrast, [end]: value, min: Math.min(min, value), max: Math.max(max, value) };
  contrasts.set(contrastKey(), contrast);
  redraw();
}

function moveWipe(share) {
  wipe = clamp(share, 0, 1);
  redraw();
}

function onKeys(target, actions) {
  target.addEventListener("keydown", event => {
    if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    actions[event.key]();
  });
}

function addSlider({ name, size, labels }, axis) {
  const caption = element("span"), label = element("label");
  const input = element("input", { type: "range", min: 0, max: size - 1, value: indices[axis], ariaLabel: name });
  const show = () => caption.textContent = `${name} [${indices[axis]}] ${labels[indices[axis]] ?? ""}`;
  input.oninput = () => {
    indices[axis] = input.valueAsNumber;
    show();
    redraw();
  };
  show();
  label.append(caption, input);
  $("#sliders").append(label);
  $("#sliders").hidden = false;
}

document.title = $("h1").textContent = scene.name.split(/[\\/]/).pop();
$("h1").title = scene.name;
list($("#figures"), scene.figures);
scene.sliders.forEach(addSlider);

$("#modes").hidden = !scene.source;
$("#modes").onchange = event => { mode = event.target.value; redraw(); };
$("#in").onclick = () => zoomTo(2 * zoom);
$("#out").onclick = () => zoomTo(zoom / 2);
$("#actual").onclick = () => zoomTo(1);
$("#fit").onclick = fit;
$("#auto").onclick = () => { contrasts.delete(contrastKey()); redraw(); };
for (const end of ["low", "high"]) {
  $(`#${end}`).oninput = ({ target }) => setContrast(end, target.valueAsNumber);
  $(`#${end}-slider`).oninput = ({ target }) => setContrast(end, contrast.min + (contrast.max - contrast.min) * target.value / 1000);
}

canvas.onpointerdown = event => { canvas.setPointerCapture(event.pointerId); pointer = placeOf(event); };
canvas.onpointermove = event => {
  if (!event.isPrimary) return;
  const last = pointer;
  pointer = placeOf(event);
  if (canvas.hasPointerCapture(event.pointerId)) pan(last.x - pointer.x, last.y - pointer.y); else showValue();
};
canvas.ondblclick = event => zoomTo(2 * zoom, placeOf(event).x, placeOf(event).y);
canvas.addEventListener("wheel", event => {
  event.preventDefault();
  // Some browsers count in lines, and a pinch on a touchpad comes as small steps with Ctrl.
  const turned = event.deltaY * (event.deltaMode ? 30 : event.ctrlKey ? 5 : 1);
  zoomTo(zoom * 2 ** (-turned / 300), placeOf(event).x, placeOf(event).y);
}, { passive: false });
onKeys(canvas, {
  ArrowLeft: () => pan(-canvas.width / 4, 0), ArrowRight: () => pan(canvas.width / 4, 0),
  ArrowUp: () => pan(0, -canvas.height / 4), ArrowDown: () => pan(0, canvas.height / 4),
  "+": $("#in").onclick, "=": $("#in").onclick, "-": $("#out").onclick, 0: fit, 1: $("#actual").onclick,
});

$("#wipe").onpointerdown = event => $("#wipe").setPointerCapture(event.pointerId);
$("#wipe").onpointermove = event => $("#wipe").hasPointerCapture(event.pointerId) && moveWipe(placeOf(event).x / canvas.width);
onKeys($("#wipe"), { ArrowLeft: () => moveWipe(wipe - 0.02), ArrowRight: () => moveWipe(wipe + 0.02) });

addEventListener("resize", resize);
resize();
canvas.focus();
