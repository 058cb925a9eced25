/** The first page: totals, charts, workers and the busiest queues. */

import { may } from "./api.js";
import { h } from "./dom.js";
import { count, counted } from "./format.js";
import { charts } from "./history.js";
import { isBlind, live } from "./live.js";
import { card, empty, stats, table } from "./parts.js";
import { QUEUE_COLUMNS } from "./queues.js";
import { workerTable } from "./workers.js";

const BUSIEST = 5;
const MAX_WORKERS = 12;

function totals() {
  const queues = [...live.queues.values()];
  /** @param {"size" | "busy" | "held"} name */
  const sum = (name) => count(queues.reduce((total, queue) => total + queue[name], 0));
  const all = live.totals;
  /** @type {[string, string, string][]} */
  const held = queues.some((queue) => queue.held) ? [["Held", sum("held"), "#/queues"]] : [];
  if (!all) {
    const number = count(queues.length);
    return stats([["Queues", number], ["Enqueued", sum("size")], ...held, ["Busy", sum("busy")]]);
  }
  return stats([
    ["Processed", count(all.processed)],
    ["Failed", count(all.failed)],
    ["Busy", sum("busy"), may("read_worker") && "#/workers"],
    ["Enqueued", sum("size"), "#/queues"],
    ...held,
    ["Scheduled", count(all.scheduled), may("read_job") && "#/scheduled"],
    ["Retries", count(all.retry), may("read_job") && "#/retry"],
    ["Dead", count(all.dead), may("read_job") && "#/dead"],
  ]);
}

function busiest() {
  /** @param {import("./api.js").Queue} queue */
  const load = ({ id }) => live.load.get(id) ?? 0;
  const queues = [...live.queues.values()].sort((a, b) => load(b) - load(a));
  const all = queues.length > 1 && h("a", { href: "#/queues" }, `All ${count(queues.length)}`);
  // Without buttons, since these rows change places.
  const rows = table(queues.slice(0, BUSIEST), (queue) => queue.id, QUEUE_COLUMNS);
  return card("Busiest queues", all, queues.length ? rows : empty("No queues yet."));
}

/** @param {import("./api.js").Cluster} cluster */
function firstWorkers(cluster) {
  const more = cluster.workers.length > MAX_WORKERS;
  const all = more ? `All ${counted(cluster.workers.length, "worker")}` : "All hosts";
  const workers = cluster.workers.slice(0, MAX_WORKERS);
  return card("Workers", h("a", { href: "#/workers" }, all), workerTable({ ...cluster, workers }));
}

/**
 * @param {AbortSignal} left
 * @returns {import("./parts.js").Page}
 */
export function overviewPage(left) {
  const drawCharts = may("read_queue") && charts(left);
  const view = () => {
    const { cluster } = live;
    const latest = live.history.at(-1);
    if (!drawCharts) return empty("You hold no permission to read queues.");
    if (isBlind()) return empty("No queue can be shown.");
    if (!latest) return !live.fault && empty("Loading…");
    const supervised = cluster?.workers.length ? cluster : null;
    return [
      totals(),
      drawCharts(latest),
      supervised && firstWorkers(supervised),
      busiest(),
    ];
  };
  return { title: "Overview", view };
}
