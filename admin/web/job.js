/** The page of one job, wherever it is now. */

import { parameter } from "./address.js";
import { api, may, url } from "./api.js";
import { guarded } from "./dialogs.js";
import { h } from "./dom.js";
import { indent } from "./format.js";
import { Remote, button, card, classLink, empty, facts, moment, queueLink } from "./parts.js";
import { WORDS, address, apiPath, isSet } from "./place.js";

/**
 * @typedef {import("./api.js").Job} Job
 * @typedef {import("./parts.js").Page} Page
 * @typedef {import("./place.js").Place} Place
 * @typedef {Job & {payload: string, backtrace: string[]}} JobDetail
 * @typedef {JobDetail & {place: string, redis: string | null}} FoundJob
 */

/**
 * @param {Place} place
 * @param {Job} job
 * @param {() => void} gone Called when the job has left the place.
 */
export function jobActions(place, job, gone) {
  const about = `job ${job.jid ?? ""}`.trim();
  /** @type {(method: string, below: string, outcome: string) => () => Promise<string>} */
  const change = (method, below, outcome) => async () => {
    await api(method, apiPath(place, url`/${job.id}` + below));
    gone();
    return outcome;
  };
  const retry = change("POST", "/retry", `The job is back on ${job.queue}.`);
  const remove = change("DELETE", "", "Deleted the job.");
  return [
    place.set && job.class && may("retry_job", job.queue)
      ? button(WORDS[place.set].retry, retry, { about })
      : null,
    may("delete_job", job.queue) && guarded("Delete", about, "This cannot be undone.", remove),
  ];
}

/** @type {(place: Place, job: JobDetail) => import("./dom.js").Child} */
function jobView(place, job) {
  const where = place.set ? WORDS[place.set].title : place.held ? "Held by a rule" : "Its queue";
  const error = [job.error_message, ...job.backtrace].join("\n  ");
  return [
    h("section.card", {}, facts([
      ["Class", job.class && (may("read_class") ? classLink(job.class) : job.class)],
      ["Now in", h("a", { href: address(place) }, where)],
      ["Queue", job.queue && queueLink(job.queue, { redis: place.redis })],
      ["Id", job.jid],
      [WORDS[place.set ?? "queue"].time, moment(job.at)],
      ["Retries so far", job.retry_count === null ? null : Math.max(0, job.retry_count)],
      ["Correlation id", job.correlation_id],
    ])),
    job.error_class && card(job.error_class, null, h("pre", {}, error)),
    card("Payload", null, h("pre", {}, job.class ? indent(job.payload) : job.payload)),
  ];
}

/** @type {(place: Place, job: Job) => import("./dom.js").Child} */
const pageActions = (place, job) => jobActions(place, job, () => location.assign(address(place)));

/**
 * The address has the job's `jid` too, by which it is found again after it has moved.
 * @param {Place} place
 * @param {string} id
 * @returns {Page}
 */
export function jobPage(place, id) {
  const jid = parameter("jid");
  /** @type {Remote<JobDetail>} */
  const fetched = new Remote(() => apiPath(place, url`/${id}`));
  function view() {
    if (fetched.status !== 404 || !jid) return fetched.show((job) => jobView(place, job));
    location.replace(url`#/find/${jid}`);
    return null;
  }
  return {
    title: "Job",
    label: () => fetched.data?.classification,
    actions: () => fetched.data && pageActions(place, fetched.data),
    view,
  };
}

/** @type {(job: FoundJob) => Place} */
function placeOf({ place, redis, queue, class: name }) {
  if (isSet(place)) return { set: place, redis };
  return { queue: queue ?? "", held: place === "held" ? (name ?? "") : undefined, redis };
}

/**
 * @param {string} [jid]
 * @returns {Page}
 */
export function findPage(jid) {
  /** @type {Remote<FoundJob> | null} */
  const fetched = jid ? new Remote(() => url`/jobs/find/${jid}`) : null;
  /** @param {SubmitEvent} event */
  const onsubmit = (event) => {
    event.preventDefault();
    const form = new FormData(/** @type {HTMLFormElement} */ (event.target));
    const wanted = String(form.get("jid")).trim();
    if (wanted === jid) fetched?.load();
    else location.assign(url`#/find/${wanted}`);
  };
  const box = { name: "jid", value: jid, required: true, autocomplete: "off", spellcheck: "false" };

  function result() {
    if (!fetched) return empty("It is looked for among the running, waiting and failed jobs.");
    if (!fetched.data && !fetched.error) return empty("Searching…");
    const { place, jid: own } = fetched.data ?? {};
    if (place === "running") location.replace(url`#/running/${own ?? ""}`);
    return fetched.show((job) => job.place !== "running" && jobView(placeOf(job), job));
  }
  return {
    title: "Find a job",
    label: () => fetched?.data?.classification,
    actions: () =>
      fetched?.data && !fetched.error && pageActions(placeOf(fetched.data), fetched.data),
    view: () => [
      h("form.inline", { onsubmit, key: "find" },
        h("input.search", { ...box, "aria-label": "Job id", placeholder: "Jid or Active Job id" }),
        h("button.primary", {}, "Find job")),
      result(),
    ],
  };
}
