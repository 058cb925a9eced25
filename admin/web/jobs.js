/** Lists of jobs, and the page of one job. */

import { api, may, url } from "./api.js";
import { DELETE, RETRY, applyToAll } from "./bulk.js";
import { h, redraw } from "./dom.js";
import { count, counted, indent } from "./format.js";
import {
  Remote, button, card, empty, guarded, moment, pager, problem, queueLink, searchBox, table,
} from "./parts.js";

/**
 * @typedef {import("./api.js").Job} Job
 * @typedef {import("./parts.js").Page} Page
 * @typedef {"scheduled" | "retry" | "dead"} JobSet
 * @typedef {{queue: string, held?: string, set?: undefined} | {set: JobSet}} Place
 *   `held` names a class, for its jobs that a rule has set aside from the queue.
 */

const PAGE_SIZE = 25;

const WORDS = {
  queue: { title: "Jobs", time: "Enqueued", retry: "" },
  scheduled: { title: "Scheduled", time: "Due", retry: "Run now" },
  retry: { title: "Retries", time: "Next try", retry: "Retry" },
  dead: { title: "Dead", time: "Died", retry: "Retry" },
};

/** @param {{queue: string, held?: string}} place */
const listPath = ({ queue, held }) => url`/queues/${queue}` + (held ? url`/held/${held}` : "");

/** @param {Place} place */
export const apiPath = (place) => (place.set ? `/jobs/${place.set}` : `${listPath(place)}/jobs`);

/** @param {Place} place */
export const address = (place) => (place.set ? `#/${place.set}` : `#${listPath(place)}`);

/**
 * @param {Place} place
 * @param {Job} job
 * @param {() => void} gone Called when the job has left the place.
 */
function jobActions(place, job, gone) {
  const path = apiPath(place) + url`/${job.id}`;
  const about = `job ${job.jid ?? ""}`.trim();
  /** @type {(method: string, path: string, outcome: string) => () => Promise<string>} */
  const change = (method, target, outcome) => async () => {
    await api(method, target);
    gone();
    return outcome;
  };
  const retry = change("POST", `${path}/retry`, `The job is back on ${job.queue}.`);
  const remove = change("DELETE", path, "Deleted the job.");
  return [
    place.set && job.class && may("retry_job", job.queue)
      ? button(WORDS[place.set].retry, retry, { about })
      : null,
    may("delete_job", job.queue) && guarded("Delete", about, "This cannot be undone.", remove),
  ];
}

/** A searchable list, each page filled from as many of the server's slices as it takes. */
export class JobList {
  /** @type {Job[]} */
  #jobs = [];
  /** Where this page and each one before it starts. */
  #cursors = [""];
  /** @type {string | null} */
  #next = null;
  /** @type {number | null} */
  #total = null;
  /** @type {string | null} */
  #error = null;
  #search = "";
  #loading = true;
  #loads = 0;
  #box = searchBox(
    { "aria-label": "Search jobs", placeholder: "Search class, arguments, error or id" },
    (text) => {
      this.#search = text.trim();
      this.#turnTo([""]);
    },
  );

  /**
   * @param {Place} place
   * @param {AbortSignal} left
   */
  constructor(place, left) {
    this.place = place;
    this.left = left;
    // A search may take many requests, so it runs again only when asked to.
    const refresh = () => this.#loading || this.#search || this.#load();
    addEventListener("jobs-changed", refresh, { signal: left });
    this.#load();
  }

  /** @param {string[]} cursors */
  #turnTo(cursors) {
    this.#cursors = cursors;
    this.#load();
  }

  async #load() {
    const load = ++this.#loads;
    const wanted = () => load === this.#loads && !this.left.aborted;
    /** @type {Job[]} */
    const jobs = [];
    let cursor = this.#cursors.at(-1) ?? "";
    this.#loading = true;
    try {
      do {
        const limit = PAGE_SIZE - jobs.length;
        const query = url`?search=${this.#search}&cursor=${cursor}&limit=${limit}`;
        const slice = await api("GET", apiPath(this.place) + query);
        if (!wanted()) return;
        jobs.push(...slice.jobs);
        cursor = slice.next_cursor;
        [this.#jobs, this.#next, this.#total, this.#error] = [jobs, cursor, slice.total, null];
        redraw();
      } while (cursor && jobs.length < PAGE_SIZE);
    } catch (error) {
      if (!wanted()) return;
      this.#error = /** @type {Error} */ (error).message;
    }
    this.#loading = false;
    redraw();
  }

  #table() {
    const { place } = this;
    const failed = place.set === "retry" || place.set === "dead";
    /** @type {(import("./parts.js").Column<Job> | false)[]} */
    const columns = [
      ["Job", failed ? ".main" : ".main.wide", (job) => [
        h("a.name", { href: address(place) + url`/${job.id}` }, job.class ?? "Not a job"),
        h("code.detail", {}, job.preview),
      ]],
      failed && ["Error", ".main.minor", (job) => [
        job.error_class,
        h("span.detail", {}, job.error_message),
      ]],
      Boolean(place.set) && ["Queue", ".minor", (job) => job.queue && queueLink(job.queue)],
      [WORDS[place.set ?? "queue"].time, ".number.minor.faint", (job) => moment(job.at)],
      ["", ".actions", (job) => jobActions(place, job, () => this.#load())],
    ];
    return table(this.#jobs, (job) => job.id, columns.filter((column) => column !== false));
  }

  #bulkButtons() {
    const { place } = this;
    // A whole queue has a button of its own.
    const actions = place.set ? [RETRY, DELETE] : this.#search ? [DELETE] : [];
    const offered = actions.filter((action) => this.#jobs.length && may(action.permission));
    return offered.map((action) => button(`${action.verb} all…`, () =>
      applyToAll(action, apiPath(place), this.#search, () => this.#load())));
  }

  #summary() {
    if (this.#loading && this.#search) return "Searching…";
    const page = `Page ${count(this.#cursors.length)}`;
    return this.#total === null ? page : `${page} · ${counted(this.#total, "job")}`;
  }

  view() {
    const [cursors, next] = [this.#cursors, this.#next];
    const nothing = this.#loading ? "Loading…" : this.#search ? "No job matches." : "No jobs.";
    const body = this.#jobs.length ? this.#table() : empty(nothing);
    return h("section.card", { key: "jobs" },
      h("header.filter", {},
        this.#box(),
        h("div.buttons", {}, button("Refresh", () => this.#load()), this.#bulkButtons())),
      this.#error ? problem(this.#error) : body,
      pager(
        this.#summary(),
        cursors.length > 1 && (() => this.#turnTo(cursors.slice(0, -1))),
        next !== null && (() => this.#turnTo([...cursors, next])),
      ));
  }
}

/**
 * @param {JobSet} set
 * @param {AbortSignal} left
 * @returns {Page}
 */
export function setPage(set, left) {
  const jobs = new JobList({ set }, left);
  return { title: WORDS[set].title, view: () => jobs.view() };
}

/**
 * @param {Place} place
 * @param {string} id
 * @returns {Page}
 */
export function jobPage(place, id) {
  /** @type {Remote<Job & {payload: string, backtrace: string[]}>} */
  const fetched = new Remote(() => apiPath(place) + url`/${id}`);
  const view = () =>
    fetched.show((job) => {
      /** @type {[string, import("./dom.js").Child][]} */
      const facts = [
        ["Class", job.class],
        ["Queue", job.queue && queueLink(job.queue)],
        ["Id", job.jid],
        [WORDS[place.set ?? "queue"].time, moment(job.at)],
        ["Retries so far", job.retry_count],
        ["Correlation id", job.correlation_id],
      ];
      const known = facts.filter(([, value]) => value !== null);
      const error = [job.error_message, ...job.backtrace].join("\n  ");
      return [
        h("dl.card.facts", {}, known.map(([name, value]) =>
          h("div", {}, h("dt", {}, name), h("dd", {}, value)))),
        job.error_class && card(job.error_class, null, h("pre", {}, error)),
        card("Payload", null, h("pre", {}, job.class ? indent(job.payload) : job.payload)),
      ];
    });
  return {
    title: "Job",
    label: () => fetched.data?.classification,
    actions: () =>
      fetched.data && jobActions(place, fetched.data, () => location.assign(address(place))),
    view,
  };
}
