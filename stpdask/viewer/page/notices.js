// What stands over the picture: warnings, a tile's fault, and the news that the store has changed.

import { byId, element } from "./dom.js";
import { Outdated, ask, messageOf } from "./server.js";

const CHECK_MILLISECONDS = 2000;

/** @type {Set<string>} */
const warned = new Set();
/** What is wrong at present, in words. */
const state = { change: "", tileFault: "", serverFault: "", reloadFault: "" };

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
 * @param {string} [text]
 */
export async function showFault(text = "") {
  if (text === state.tileFault) return;
  state.tileFault = text;
  if (text) await lookForChange();
  else show();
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
    state.serverFault = "";
    state.change = change ?? "";
  } catch (error) {
    if (error instanceof Outdated) state.change = error.message;
    else state.serverFault = messageOf(error);
  }
  if (!state.change) state.reloadFault = "";
  show();
}

function show() {
  byId("change").hidden = !state.change;
  byId("change-text").textContent = `${state.change} What you see is out of date.`;
  const fault = state.serverFault || (state.change ? state.reloadFault : state.tileFault);
  byId("fault").hidden = !fault;
  byId("fault").textContent = fault;
}

async function reload() {
  const button = byId("reload", "button");
  button.disabled = true;
  try {
    await ask("change", { method: "POST" });
    location.reload();
  } catch (error) {
    state.reloadFault = messageOf(error);
    button.disabled = false;
    show();
  }
}
