// What stands over the picture: warnings, a tile's fault, and the news that the store has changed.

import { byId, element } from "./dom.js";
import { Outdated, ask, messageOf } from "./server.js";

const CHECK_MILLISECONDS = 2000;

/** @type {Set<string>} */
const warned = new Set();
/** @type {string | undefined} */
let fault;

/**
 * Show a warning, once, until it is dismissed.
 * @param {string} text
 */
export function warn(text) {
  if (warned.has(text)) return;
  warned.add(text);
  const dismiss = element("button", {}, "Dismiss");
  const notice = element("p", { className: "warning", role: "alert" }, element("span", {}, text), dismiss);
  dismiss.onclick = () => notice.remove();
  byId("notices").append(notice);
}

/**
 * Show why a tile has failed, unless a change of the store explains it.
 * @param {string | undefined} text
 */
export async function showFault(text) {
  if (text === fault) return;
  fault = text;
  if (fault) await lookForChange();
  byId("fault").textContent = fault ?? "";
  byId("fault").hidden = !fault || !byId("change").hidden;
}

/** Look for changes for as long as the page is open, and offer to reload after one. */
export function watch() {
  const again = async () => {
    if (!document.hidden) await lookForChange();
    setTimeout(again, CHECK_MILLISECONDS);
  };
  setTimeout(again, CHECK_MILLISECONDS);
  byId("reload").onclick = reload;
}

async function lookForChange() {
  try {
    const { change } = await (await ask("change")).json();
    showChange(change);
  } catch (error) {
    if (error instanceof Outdated) showChange(error.message);
  }
}

/** @param {string | null} text */
function showChange(text) {
  byId("change").hidden = !text;
  byId("change-text").textContent = `${text} What you see is out of date.`;
}

async function reload() {
  const button = byId("reload", "button");
  button.disabled = true;
  try {
    await ask("change", { method: "POST" });
    location.reload();
  } catch (error) {
    byId("fault").textContent = messageOf(error);
    byId("fault").hidden = false;
    button.disabled = false;
  }
}
