// The view, written after the # of the page's address, so that a reload or a copy of the link shows the same.
//
//   mode=wipe  wipe=0.5    the mode, and the wipe's share of the width
//   centre=ROW,COLUMN      with zoom=, in CSS pixels for one of the image; both are absent when all is fitted
//   at=0,12                each slider's index
//   channels=101           which are on, or "apart"
//   set=KEY,LOW,HIGH       limits that the user has set
//   auto=KEY,LOW,HIGH      limits that the page has chosen; they hold only for the store's edition=

import { clamp } from "./dom.js";
import { scene } from "./server.js";

/** Browsers refuse to change the address much more often. */
const PAUSE_MILLISECONDS = 350;

export class Link {
  #isPausing = false;

  /** @param {import("./page.js").View} view */
  constructor(view) {
    this.view = view;
  }

  /** Write the view now, or at the end of the pause. */
  write() {
    if (this.#isPausing) return;
    const hash = `#${this.#fields().join("&")}`;
    if (hash === location.hash) return;
    history.replaceState(null, "", hash);
    this.#isPausing = true;
    setTimeout(() => {
      this.#isPausing = false;
      this.write();
    }, PAUSE_MILLISECONDS);
  }

  #fields() {
    const { camera, choice, contrasts } = this.view;
    const fields = [`mode=${choice.mode}`];
    if (choice.mode === "wipe") fields.push(`wipe=${choice.wipe.toFixed(4)}`);
    if (!camera.fitted) {
      const { row, column } = camera.centre;
      fields.push(`centre=${row.toFixed(3)},${column.toFixed(3)}`, `zoom=${camera.zoom / devicePixelRatio}`);
    }
    if (choice.indices.length) fields.push(`at=${choice.indices}`);
    if (choice.together) fields.push(`channels=${choice.shown.map(Number).join("")}`);
    else if (scene.channels.length) fields.push("channels=apart");
    const inUse = this.view.contrastsInUse();
    for (const [key, contrast] of contrasts.all) {
      if (contrast.state === "by hand") fields.push(`set=${key},${contrast.limits}`);
      if (contrast.state === "settled" && inUse.includes(contrast)) fields.push(`auto=${key},${contrast.limits}`);
    }
    fields.push(`edition=${scene.edition}`);
    return fields.map(field => field.replaceAll("+", "")); // in a query, the + of 1e+30 would be a space
  }

  /** Take the view from the address. What is malformed, or does not suit this store, is passed over. */
  read() {
    const { camera, choice, contrasts } = this.view;
    const fields = new URLSearchParams(location.hash.slice(1));

    const mode = fields.get("mode");
    choice.mode = scene.source && (mode === "wipe" || mode === "error") ? mode : "result";
    const [wipe = 0.5] = numbersIn(fields.get("wipe"));
    choice.wipe = clamp(wipe, 0, 1);

    const at = numbersIn(fields.get("at"));
    choice.indices = scene.sliders.map(({ start, size }, n) => clamp(Math.round(at[n] ?? start), 0, size - 1));
    const channels = fields.get("channels") ?? "";
    choice.together = scene.together && channels !== "apart";
    if (/^[01]+$/.test(channels) && channels.length === scene.channels.length) {
      choice.together = true;
      choice.shown = [...channels].map(digit => digit === "1");
    }

    contrasts.all.clear();
    for (const [field, text] of fields) {
      const [key, ...ends] = text.split(",");
      const [low, high] = numbersIn(ends.join(","));
      if (high === undefined || !/^[\w.]+$/.test(key)) continue;
      if (field === "set") contrasts.byKey(key, [low, high]).setByHand([low, high]);
      const plane = choice.planes().find(plane => plane.key === key);
      if (field === "auto" && plane && fields.get("edition") === scene.edition) {
        contrasts.byKey(key, [low, high]).checkedSlice = plane.slice;
      }
    }

    const [row, column] = numbersIn(fields.get("centre"));
    const [zoom] = numbersIn(fields.get("zoom"));
    if (column !== undefined && zoom > 0) camera.lookAt({ row, column }, zoom * devicePixelRatio);
    else camera.fit();
  }
}

/**
 * Return the numbers of a list with commas, or none if any of them is not one.
 * @param {string | null} text
 */
function numbersIn(text) {
  const numbers = text ? text.split(",").map(Number) : [];
  return numbers.every(Number.isFinite) ? numbers : [];
}
