/** The jobs that rules have set aside from a queue. */

import { api, may, url } from "./api.js";
import { h } from "./dom.js";
import { count, counted } from "./format.js";
import { JobList, address, apiPath } from "./jobs.js";
import { Remote, card, guarded, queueLink, table } from "./parts.js";

const RELOAD_SECONDS = 2;

/**
 * The classes that have held jobs, for a queue's page.
 * @param {string} queue
 * @param {AbortSignal} left
 */
export function heldClasses(queue, left) {
  /** @type {Remote<{classes: {name: string, held: number}[]}>} */
  const fetched = new Remote(() => url`/queues/${queue}/held`).reloadEvery(RELOAD_SECONDS, left);
  return () =>
    Boolean(fetched.data?.classes.length) &&
    card("Held by a rule", null, table(fetched.data?.classes ?? [], ({ name }) => name, [
      ["Class", ".main.wraps", ({ name }) =>
        h("a.name", { href: address({ queue, held: name }) }, name)],
      ["Jobs", ".number", ({ held }) => count(held)],
    ]));
}

/**
 * @param {string} queue
 * @param {string} held The class.
 * @param {AbortSignal} left
 * @returns {import("./parts.js").Page}
 */
export function heldPage(queue, held, left) {
  const jobs = new JobList({ queue, held }, left);
  const clear = async () => {
    const { deleted } = await api("DELETE", apiPath({ queue, held }));
    return `Deleted ${counted(deleted, "job")}.`;
  };
  return {
    title: `Held: ${held}`,
    actions: () =>
      may("delete_job", queue) && guarded("Clear", held, "Its held jobs are deleted.", clear),
    view: () => [
      h("p.match-summary", { key: "about" },
        h("span", {}, "A rule has set these jobs aside from ", queueLink(queue), ".")),
      jobs.view(),
    ],
  };
}
