/** This host's groups and workers, the processes of all hosts, and their running jobs. */

import { api, may, url } from "./api.js";
import { meter } from "./chart.js";
import { h } from "./dom.js";
import { age, bytes, count, counted, duration } from "./format.js";
import { live } from "./live.js";
import {
  Remote, ask, badge, button, card, empty, field, guarded, notify, queueLink, table,
} from "./parts.js";

/**
 * @typedef {import("./api.js").Cluster} Cluster
 * @typedef {import("./api.js").Group} Group
 * @typedef {{identity: string, hostname: string, pid: number, queues: string[], busy: number,
 *   queue_count: number, concurrency: number, quiet: boolean, rss_bytes: number,
 *   started_at: number}} Process
 * @typedef {{process: string, jid: string | null, class: string | null, queue: string,
 *   preview: string, started_at: number}} RunningJob
 */

const RELOAD_SECONDS = 2;
const QUIET = "Running jobs finish and no more are fetched, until a restart.";
const STOP = "Running jobs may finish until the timeout. The dashboard cannot start it again.";

/** @param {Group | undefined} group */
export const limitsOf = (group) =>
  [group?.memory_limit?.soft_bytes ?? 0, group?.memory_limit?.hard_bytes ?? 0].filter(Boolean);

/** @param {string | null} text */
const note = (text) => h("span", {}, text);

/** @param {string} state */
const stateBadge = (state) =>
  badge(state[0].toUpperCase() + state.slice(1), state === "ready" ? "good" : "warn");

/** @param {import("./api.js").Worker} worker */
const workerState = ({ state, redis_lost_at }) =>
  redis_lost_at === null ? stateBadge(state) : [
    // "Ready" would say that it fetches jobs.
    state !== "ready" && stateBadge(state),
    badge(`No Redis for ${age(redis_lost_at)}`, "bad"),
  ];

/** @type {(busy: number | null, threads: number | undefined) => import("./dom.js").Child} */
const busyOf = (busy, threads) => [busy ?? "–", h("span.faint", {}, ` / ${threads}`)];

/**
 * @param {string[]} queues
 * @param {number} [total]
 */
function queueSummary(queues, total = queues.length) {
  const more = total > 4 ? ` and ${count(total - 4)} more` : "";
  return h("span.detail", {}, queues.slice(0, 4).join(", ") + more);
}

/** @param {Cluster} cluster */
export function workerTable({ groups, workers }) {
  const byName = new Map(groups.map((group) => [group.name, group]));
  const sizes = workers.map((worker) => worker.memory_bytes ?? 0);
  const top = 1.1 * Math.max(1, ...sizes, ...groups.flatMap(limitsOf));
  /** @param {import("./api.js").Worker} worker */
  const memory = ({ group, memory_bytes }) => {
    const limits = limitsOf(byName.get(group));
    const measure = byName.get(group)?.memory_limit?.measure ?? "rss";
    const limit = limits.length > 0 && h("span.faint.minor", {}, ` / ${bytes(limits[0])}`);
    return memory_bytes !== null && h("div.gauge", { title: measure.toUpperCase() },
      meter(memory_bytes, top, limits), h("span", {}, bytes(memory_bytes), limit));
  };
  return table(workers, (worker) => `${worker.worker_id} ${worker.pid}`, [
    ["Group", ".main", (worker) => [
      h("span.name", {}, worker.group),
      h("span.faint", {}, ` #${worker.worker_id}`),
    ]],
    ["State", "", workerState],
    ["Pid", ".minor.faint", (worker) => worker.pid ?? "–"],
    ["Memory", "", memory],
    ["Busy", ".number.minor", ({ busy, group }) => busyOf(busy, byName.get(group)?.concurrency)],
    ["Uptime", ".number.minor", (worker) => age(worker.started_at)],
    ["Restarts", ".number.minor", (worker) => count(worker.restarts)],
  ]);
}

/** @type {(method: string, path: string, body?: object) => Promise<string>} */
const send = async (method, path, body) => (await api(method, path, body)).message;

/** @param {string} [group] */
function restart(group) {
  notify("Restarting…");
  return send("POST", "/workers/restart", { group });
}

/** @param {Group} group */
function scale({ name, processes }) {
  const number = { name: "processes", type: "number", min: 0, value: processes, required: true };
  /** @param {FormData} form */
  const submit = (form) =>
    send("PATCH", url`/groups/${name}`, { processes: Number(form.get("processes")) });
  return ask({ title: `Scale ${name}`, verb: "Scale", body: field("Workers", number), submit });
}

/** @param {Group} group */
const unpin = ({ name }) => send("PATCH", url`/groups/${name}`, { processes: "auto" });

/** @param {Group} group */
const sizeOf = ({ processes, scaling }) => [
  scaling?.pinned && badge("Pinned", "warn"),
  count(processes),
  scaling && h("span.faint", {}, ` of ${scaling.min}..${scaling.max}`),
];

/** @param {Group} group */
function latencyOf({ scaling }) {
  if (!scaling) return "–";
  const { latency_seconds: latency, target_seconds: target } = scaling;
  const waited = latency === null ? "–" : duration(latency);
  return [
    latency !== null && latency > target ? badge(waited, "bad") : waited,
    h("span.faint", {}, ` / ${duration(target)}`),
  ];
}

/** @param {Group[]} groups */
const groupTable = (groups) =>
  table(groups, (group) => group.name, [
    ["Group", ".main.wide", (group) => [
      h("span.name", {}, group.name),
      queueSummary(group.queues),
    ]],
    ["Workers", ".number", sizeOf],
    ["Latency / target", ".number.minor", latencyOf],
    ["Threads each", ".number.minor", (group) => count(group.concurrency)],
    ["", ".actions", (group) => [
      may("scale_worker") && button("Scale…", () => scale(group), { about: group.name }),
      may("scale_worker") && group.scaling?.pinned &&
        button("Auto", () => unpin(group), { about: group.name }),
      may("restart_worker") && button("Restart", () => restart(group.name), { about: group.name }),
    ]],
  ]);

/** @type {(about: string, path: string) => import("./dom.js").Child} */
const quietAndStop = (about, path) => [
  may("quiet_worker") && guarded("Quiet", about, QUIET, () => send("POST", `${path}/quiet`)),
  may("stop_worker") && guarded("Stop", about, STOP, () => send("POST", `${path}/stop`)),
];

/** @param {Process[]} processes */
const processTable = (processes) =>
  table(processes, (process) => process.identity, [
    ["Process", ".main", ({ hostname, pid, queues, queue_count }) => [
      h("span.name", {}, `${hostname}:${pid}`),
      queueSummary(queues, queue_count),
    ]],
    ["State", ".minor", (process) => stateBadge(process.quiet ? "quiet" : "ready")],
    ["Busy", ".number", (process) => busyOf(process.busy, process.concurrency)],
    ["RSS", ".number.minor", (process) => bytes(process.rss_bytes)],
    ["Uptime", ".number.minor", (process) => age(process.started_at)],
    ["", ".actions", ({ hostname, pid, identity }) =>
      quietAndStop(`${hostname}:${pid}`, url`/processes/${identity}`)],
  ]);

/** @param {RunningJob[]} jobs */
const runningTable = (jobs) =>
  table(jobs, (job) => `${job.process} ${job.jid}`, [
    ["Job", ".main", (job) => [h("span.name", {}, job.class), h("code.detail", {}, job.preview)]],
    ["Queue", "", (job) => queueLink(job.queue)],
    ["Process", ".minor.faint", (job) => job.process.replace(/:\w+$/, "")],
    ["Running for", ".number", (job) => age(job.started_at)],
  ]);

/**
 * @param {AbortSignal} left
 * @returns {import("./parts.js").Page}
 */
export function workersPage(left) {
  /** @type {(path: string) => Remote<any>} */
  const poll = (path) => new Remote(() => path).reloadEvery(RELOAD_SECONDS, left);
  // The event stream carries the workers, but only for those who may read queues.
  const fetched = may("read_queue") ? null : poll("/workers");
  const allHosts = poll("/processes");
  const running = may("read_job") && poll("/jobs/running");
  /** @returns {Cluster | null} */
  const supervised = () => {
    const cluster = fetched?.data ?? live.cluster;
    return cluster?.state ? cluster : null;
  };
  const actions = () => supervised() && [
    may("restart_worker") && button("Rolling restart", () => restart()),
    quietAndStop("the cluster", "/workers"),
  ];
  const view = () => {
    const cluster = supervised();
    const size = allHosts.data && counted(allHosts.data.processes.length, "process", "processes");
    return [
      cluster && card("Groups on this host", note(cluster.state), groupTable(cluster.groups)),
      cluster && card("Workers on this host", null, workerTable(cluster)),
      card("Processes on all hosts", note(size), allHosts.show(({ processes }) =>
        processes.length ? processTable(processes) : empty("No process has a heartbeat."))),
      running && card("Running jobs", note("as of each heartbeat"), running.show(({ jobs }) =>
        jobs.length ? runningTable(jobs) : empty("No job is running."))),
    ];
  };
  return { title: "Workers", actions, view };
}
