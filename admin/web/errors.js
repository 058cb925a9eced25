/** Retries and dead jobs, by class and error. */

import { parameter, setParameter } from "./address.js";
import { may, query } from "./api.js";
import { h, redraw } from "./dom.js";
import { count, percent, relative } from "./format.js";
import { Remote, classLink, empty, moment, pager, searchBox, table } from "./parts.js";

/**
 * @typedef {{class: string | null, error_class: string | null, error_message: string | null,
 *   retry: number, dead: number, first_at: number | null, last_at: number | null,
 *   redis: string | null}} ErrorGroup
 * @typedef {{errors: ErrorGroup[], as_of: number, progress: number, faults: string[]}} Errors
 */

const RELOAD_SECONDS = 1;
const MAX_ROWS = 100;

/**
 * @param {AbortSignal} left
 * @returns {Remote<Errors>}
 */
export const followErrors = (left) => new Remote(() => "/errors").reloadEvery(RELOAD_SECONDS, left);

/** @param {Errors} errors */
export const countedWhen = ({ progress, as_of }) =>
  progress < 1 ? `Counting… ${percent(progress)}` : `Counted ${relative(as_of)}`;

/** @type {(set: "retry" | "dead") => (group: ErrorGroup) => import("./dom.js").Child} */
const linkTo = (set) => (group) => {
  const filters = query({ class: group.class, error: group.error_class, redis: group.redis });
  const label = `${set === "dead" ? "Dead jobs" : "Retries"} of ${group.class}`;
  const link = { href: `#/${set}${filters}`, "aria-label": `${label}: ${count(group[set])}` };
  return group[set] ? h("a", link, count(group[set])) : "–";
};

/** @param {ErrorGroup} group */
const nameOf = ({ class: name }) =>
  name && may("read_class") ? classLink(name) : (name ?? "Not a job");

/**
 * @param {ErrorGroup[]} groups
 * @param {boolean} withClass
 */
export const errorTable = (groups, withClass) =>
  table(groups.slice(0, MAX_ROWS), (it) => JSON.stringify([it.class, it.error_class, it.redis]), [
    withClass && ["Class", ".main.minor", nameOf],
    ["Error", ".main.wide", (group) => [
      withClass && h("span.narrow", {}, nameOf(group)),
      h("span.name", {}, group.error_class ?? "No error"),
      h("span.detail.folded", { title: group.error_message }, group.error_message),
      group.redis && h("span.detail", {}, group.redis),
    ]],
    ["Retries", ".number", linkTo("retry")],
    ["Dead", ".number", linkTo("dead")],
    ["First", ".number.minor.faint", (group) => moment(group.first_at)],
    ["Last", ".number.minor.faint", (group) => moment(group.last_at)],
  ]);

/**
 * @param {AbortSignal} left
 * @returns {import("./parts.js").Page}
 */
export function errorsPage(left) {
  const fetched = followErrors(left);
  let search = parameter("search");
  const labels = { "aria-label": "Search errors", placeholder: "Class or error" };
  const box = searchBox({ ...labels, value: search }, (text) => {
    if (!left.aborted) setParameter("search", (search = text.trim()));
    redraw();
  });
  /** @param {ErrorGroup} group */
  const matches = ({ class: name, error_class, error_message }) =>
    [name, error_class, error_message].join("\n").toLowerCase().includes(search.toLowerCase());

  /** @param {Errors} data */
  function list(data) {
    const groups = data.errors.filter(matches);
    const more = groups.length > MAX_ROWS ? ` · the first ${MAX_ROWS} of ${groups.length}` : "";
    const none = search ? "No error matches." : "No errors.";
    const unknown = data.progress < 1 ? "Counting…" : data.faults.length > 0 && "Nothing to show.";
    return [
      groups.length ? errorTable(groups, true) : empty(unknown || none),
      pager(countedWhen(data) + more, false, false),
    ];
  }
  return {
    title: "Errors",
    faults: () => fetched.data?.faults,
    view: () => h("section.card", {}, h("header.filter", {}, box()), fetched.show(list)),
  };
}
