/** The first page: totals, charts, workers and the busiest queues. */

import { may } from "./api.js";
import { chart } from "./chart.js";
import { h } from "./dom.js";
import { bytes, compact, count, counted, duration } from "./format.js";
import { live } from "./live.js";
import { card, empty, stats, table } from "./parts.js";
import { QUEUE_COLUMNS } from "./queues.js";
import { limitsOf, workerTable } from "./workers.js";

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

/** @param {import("./live.js").Sample} latest */
const throughput = (latest) =>
  chart({
    title: "Throughput",
    headline: `${latest.done === undefined ? "–" : compact(latest.done)} jobs/s`,
    note: latest.failing ? `${compact(latest.failing)} failing` : "",
    format: compact,
    series: [
      { tone: "accent", fill: true, value: (sample) => sample.done },
      { tone: "bad", value: (sample) => sample.failing },
    ],
  });

/** @param {import("./live.js").Sample} latest */
const waiting = (latest) =>
  chart({
    title: "Latency",
    headline: duration(latest.latency),
    note: "longest wait",
    format: duration,
    series: [{ tone: "violet", fill: true, value: (sample) => sample.latency }],
  });

/** @param {import("./api.js").Cluster} cluster */
function memory({ groups, workers }) {
  const limits = [...new Set(groups.flatMap(limitsOf))];
  const ids = [...new Set(workers.map((worker) => worker.worker_id))];
  const lowest = limits.length ? `, limit ${bytes(Math.min(...limits))}` : "";
  return chart({
    title: "Memory",
    headline: bytes(Math.max(...workers.map((worker) => worker.memory_bytes ?? 0))),
    note: `largest worker${lowest}`,
    format: bytes,
    unit: 2 ** 20,
    limits,
    series: ids.map((id) => ({ tone: "teal", value: (sample) => sample.memory.get(id) })),
  });
}

function busiest() {
  /** @param {import("./api.js").Queue} queue */
  const load = ({ name }) => live.load.get(name) ?? 0;
  const queues = [...live.queues.values()].sort((a, b) => load(b) - load(a));
  const all = queues.length > 1 && h("a", { href: "#/queues" }, `All ${count(queues.length)}`);
  // Without buttons, since these rows change places.
  const rows = table(queues.slice(0, BUSIEST), (queue) => queue.name, QUEUE_COLUMNS);
  return card("Busiest queues", all, queues.length ? rows : empty("No queues yet."));
}

/** @param {import("./api.js").Cluster} cluster */
function firstWorkers(cluster) {
  const more = cluster.workers.length > MAX_WORKERS;
  const all = more ? `All ${counted(cluster.workers.length, "worker")}` : "All hosts";
  const workers = cluster.workers.slice(0, MAX_WORKERS);
  return card("Workers", h("a", { href: "#/workers" }, all), workerTable({ ...cluster, workers }));
}

/** @returns {import("./parts.js").Page} */
export function overviewPage() {
  const view = () => {
    const { cluster } = live;
    const latest = live.history.at(-1);
    if (!may("read_queue")) return empty("You hold no permission to read queues.");
    if (!latest) return !live.fault && empty("Loading…");
    const supervised = cluster?.workers.length ? cluster : null;
    return [
      totals(),
      h("div.charts", { key: "charts" },
        live.totals && throughput(latest), waiting(latest), supervised && memory(supervised)),
      supervised && firstWorkers(supervised),
      busiest(),
    ];
  };
  return { title: "Overview", view };
}
