/** The jobs that rules have set aside from a queue. */

import { query, url } from "./api.js";
import { clearButton } from "./bulk.js";
import { h } from "./dom.js";
import { count } from "./format.js";
import { JobList } from "./jobs.js";
import { Remote, card, queueLink, table } from "./parts.js";
import { address } from "./place.js";

/** @typedef {import("./place.js").List} List */

const RELOAD_SECONDS = 2;

/**
 * The classes that have held jobs, for a queue's page.
 * @param {List} place
 * @param {AbortSignal} left
 */
export function heldClasses({ queue, redis }, left) {
  /** @type {Remote<{classes: {name: string, held: number}[]}>} */
  const fetched = new Remote(() => url`/queues/${queue}/held` + query({ redis }));
  fetched.reloadEvery(RELOAD_SECONDS, left);
  return () =>
    Boolean(fetched.data?.classes.length) &&
    card("Held by a rule", null, table(fetched.data?.classes ?? [], ({ name }) => name, [
      ["Class", ".main.wraps", ({ name }) =>
        h("a.name", { href: address({ queue, redis, held: name }) }, name)],
      ["Jobs", ".number", ({ held }) => count(held)],
    ]));
}

/**
 * @param {List & {held: string}} place
 * @param {AbortSignal} left
 * @returns {import("./parts.js").Page}
 */
export function heldPage(place, left) {
  const { queue, held, redis } = place;
  const jobs = new JobList(place, left);
  return {
    title: `Held: ${held}`,
    actions: () => clearButton(place),
    view: () => [
      h("p.match-summary", { key: "about" },
        h("span", {}, "A rule has set these jobs aside from ", queueLink(queue, { redis }), ".")),
      jobs.view(),
    ],
  };
}
