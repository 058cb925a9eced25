/** Retrying or deleting every job that a list matches. */

import { api, may, url } from "./api.js";
import { h } from "./dom.js";
import { count, counted } from "./format.js";
import { ask, notify } from "./parts.js";

/** @typedef {import("./api.js").Job} Job */

const MAX_JOBS = 10_000;
const PARALLEL = 3;

export const RETRY = {
  verb: "Retry", done: "Retried", permission: "retry_job", method: "POST", suffix: "/retry",
};
export const DELETE = {
  verb: "Delete", done: "Deleted", permission: "delete_job", method: "DELETE", suffix: "",
};

/**
 * @param {string} path
 * @param {string} search
 * @param {(job: Job) => boolean} eligible
 * @returns {Promise<string[]>}
 */
async function matchingIds(path, search, eligible) {
  /** @type {string[]} */
  const ids = [];
  let cursor = "";
  do {
    const slice = await api("GET", path + url`?search=${search}&cursor=${cursor}&limit=200`);
    ids.push(...slice.jobs.filter(eligible).map((/** @type {Job} */ job) => job.id));
    cursor = slice.next_cursor;
  } while (cursor && ids.length < MAX_JOBS);
  return ids.slice(0, MAX_JOBS);
}

/**
 * The jobs are listed first, so the question can say how many there are, and one that fails again
 * meanwhile is not taken twice.
 * @param {typeof RETRY} action
 * @param {string} path
 * @param {string} search
 * @param {() => void} finished
 */
export async function applyToAll(action, path, search, finished) {
  notify("Counting…");
  const ids = await matchingIds(path, search, (job) =>
    may(action.permission, job.queue) && (action === DELETE || job.class !== null));
  if (!ids.length) return "There is no such job.";

  const body = h("p", {}, search ? `They all hold “${search}”.` : "This cannot be undone.");
  const title = `${action.verb} ${ids.length === MAX_JOBS ? "the first " : ""}`;
  const total = ids.length;
  let done = 0;
  /** @param {{status: number}} error */
  const unlessGone = (error) => error.status === 404 || Promise.reject(error);
  async function work() {
    // Closing the dialog stops it.
    for (let id; body.isConnected && (id = ids.shift()); ) {
      const change = api(action.method, path + url`/${id}` + action.suffix);
      await change.then(() => (done += 1), unlessGone);
      body.textContent = `${action.done} ${count(done)} of ${count(total)}…`;
    }
  }
  const submit = async () => {
    await Promise.all(Array.from({ length: PARALLEL }, work)).finally(finished);
    return `${action.done} ${counted(done, "job")}.`;
  };
  const question = `${title}${counted(total, "job")}?`;
  return ask({ title: question, verb: action.verb, style: "danger", body, submit });
}
