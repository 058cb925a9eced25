/** The pieces that pages are made of. */

import { api, url } from "./api.js";
import { h, redraw } from "./dom.js";
import { relative } from "./format.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{title: string, view: () => Child, label?: () => string | null | undefined,
 *   actions?: () => Child}} Page
 */

/**
 * A column with the class `.minor` is left out on a phone.
 * @template T
 * @typedef {[heading: string, classes: string, cell: (row: T) => Child]} Column
 */

/**
 * @param {string} text
 * @param {"good" | "bad"} [tone]
 */
export function notify(text, tone = "good") {
  const notice = h(`p.notice.${tone}`, {}, text);
  document.getElementById("notices")?.replaceChildren(notice);
  setTimeout(() => notice.remove(), tone === "bad" ? 10_000 : 4000);
}

/**
 * Runs a change and tells how it went.
 * @param {() => Promise<string | void>} change Resolves to what to say.
 */
export async function attempt(change) {
  try {
    const outcome = await change();
    if (outcome) notify(outcome);
  } catch (error) {
    notify(/** @type {Error} */ (error).message, "bad");
  }
  redraw();
}

/**
 * An API answer that a page shows. Of overlapping loads, the latest wins.
 * @template T
 */
export class Remote {
  /** @type {T | null} */
  data = null;
  /** @type {string | null} */
  error = null;
  #loads = 0;

  /** @param {() => string} path */
  constructor(path) {
    this.path = path;
    this.load();
  }

  async load() {
    const load = ++this.#loads;
    const outcome = await api("GET", this.path()).then(
      (data) => ({ data, error: null }),
      (error) => ({ error: error.message }),
    );
    if (load === this.#loads) Object.assign(this, outcome);
    redraw();
  }

  /**
   * @param {number} seconds
   * @param {AbortSignal} left Aborted when the page is left.
   */
  reloadEvery(seconds, left) {
    const timer = setInterval(() => document.hidden || this.load(), seconds * 1000);
    left.addEventListener("abort", () => clearInterval(timer));
    return this;
  }

  /** @param {(data: T) => Child} view */
  show(view) {
    if (this.error) return problem(this.error);
    return this.data ? view(this.data) : empty("Loading…");
  }
}

/** @param {string} text */
export const problem = (text) => h("p.problem", { role: "alert", key: "problem" }, text);

/** @param {string} text */
export const empty = (text) => h("p.empty", { key: "empty" }, text);

/**
 * @param {string} text
 * @param {string} tone
 */
export const badge = (text, tone) => h(`span.badge.${tone}`, {}, text);

/** @param {string} name */
export const queueLink = (name) => h("a.name", { href: url`#/queues/${name}` }, name);

/** @param {number | null} time Seconds since the epoch. */
export const moment = (time) =>
  time === null ? "–" : h("time", { title: new Date(time * 1000).toString() }, relative(time));

/**
 * @param {string} text
 * @param {() => Promise<string | void>} change
 * @param {{style?: string, about?: string}} [options] `about` is for screen readers.
 */
export const button = (text, change, { style = "plain", about } = {}) =>
  h(`button.${style}`,
    { type: "button", "aria-label": about && `${text} ${about}`, onclick: () => attempt(change) },
    text);

/**
 * @param {string} title
 * @param {Child} aside
 * @param {...Child} body
 */
export const card = (title, aside, ...body) =>
  h("section.card", { key: title }, h("header", {}, h("h2", {}, title), aside), body);

/** @param {[name: string, value: Child, href?: string | false][]} entries */
export const stats = (entries) =>
  h("div.card.stats", { key: "stats" }, entries.map(([name, value, href]) =>
    h(href ? "a" : "div", { href, key: name }, h("span", {}, name), h("strong", {}, value))));

/**
 * @template T
 * @param {T[]} rows
 * @param {(row: T) => string | number} key
 * @param {Column<T>[]} columns
 */
export const table = (rows, key, columns) =>
  h("div.scroll", { key: "table" },
    h("table", {},
      h("thead", {}, h("tr", {}, columns.map(([heading, classes]) =>
        h(`th${classes}`, { scope: "col" }, heading || h("span.unseen", {}, "Actions"))))),
      h("tbody", {}, rows.map((row) => h("tr", { key: key(row) },
        columns.map(([, classes, cell]) => h(`td${classes}`, {}, cell(row))))))));

/**
 * @param {string} summary
 * @param {false | (() => void)} previous
 * @param {false | (() => void)} next
 */
export const pager = (summary, previous, next) =>
  h("footer", {},
    h("span", { role: "status" }, summary),
    Boolean(previous || next) && h("div.buttons", {},
      h("button", { disabled: !previous, onclick: previous }, "Previous"),
      h("button", { disabled: !next, onclick: next }, "Next")));

/**
 * A search box, which `/` focuses.
 * @param {Record<string, any>} attributes
 * @param {(text: string) => void} changed Called once typing pauses.
 * @returns {() => HTMLElement}
 */
export function searchBox(attributes, changed) {
  let timer = 0;
  /** @param {{target: HTMLInputElement}} event */
  const oninput = ({ target }) => {
    clearTimeout(timer);
    timer = setTimeout(() => changed(target.value), 120);
  };
  const plain = { spellcheck: "false", autocomplete: "off", autocapitalize: "none" };
  return () => h("input.search", { type: "search", oninput, ...plain, ...attributes });
}

/**
 * @param {string} label
 * @param {Record<string, any>} attributes
 * @param {string} [hint]
 */
export const field = (label, attributes, hint) =>
  h("label.field", {}, label, h("input", attributes), hint && h("small", {}, hint));

/**
 * A modal form. It stays open, with the error, until `submit` succeeds.
 * @param {{title: string, verb: string, style?: string, body: Child,
 *   submit: (form: FormData) => Promise<string | void>}} dialog
 * @returns {Promise<void>}
 */
export async function ask({ title, verb, style = "primary", body, submit }) {
  const trouble = h("div");
  const confirm = h(`button.${style}`, {}, verb);
  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    confirm.toggleAttribute("disabled", true);
    try {
      const outcome = await submit(new FormData(/** @type {HTMLFormElement} */ (event.target)));
      dialog.close();
      if (outcome) notify(outcome);
    } catch (error) {
      trouble.replaceChildren(problem(/** @type {Error} */ (error).message));
    }
    confirm.toggleAttribute("disabled", false);
    redraw();
  };
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const form = h("form", { onsubmit },
    h("h2", {}, title), body, trouble, h("div.buttons", {}, cancel, confirm));
  const dialog = /** @type {HTMLDialogElement} */ (
    h("dialog.card", { "aria-label": title, onclose: () => dialog.remove() }, form)
  );
  document.body.append(dialog);
  dialog.showModal();
}

/**
 * A button for something that cannot be undone.
 * @param {string} verb
 * @param {string} about
 * @param {string} consequence
 * @param {() => Promise<string | void>} submit
 */
export const guarded = (verb, about, consequence, submit) =>
  button(verb, () => {
    const body = h("p", {}, consequence);
    return ask({ title: `${verb} ${about}?`, verb, style: "danger", body, submit });
  }, { about });
