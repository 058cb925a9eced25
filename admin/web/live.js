/** What the event stream has told this tab, and the last minutes of it for the charts. */

import { api, may } from "./api.js";
import { redraw } from "./dom.js";
import { now } from "./format.js";

/**
 * @typedef {import("./api.js").Queue} Queue
 * @typedef {{time: number, processed: number, failed: number, done?: number, failing?: number,
 *   latency: number, memory: Map<number, number>}} Sample
 */

const HISTORY_SECONDS = 300;
/** Sidekiq adds to its counters only with each heartbeat, so rates are averaged over this long. */
const RATE_SECONDS = 10;
const MIN_RATE_SECONDS = 2.5;
const RECONNECT_MS = 2000;
/** Browsers allow six connections to a host, so a tab that nobody looks at gives up its stream. */
const HIDDEN_MS = 5000;

export const live = {
  /** @type {Map<string, Queue & {received: number}>} */
  queues: new Map(),
  /** @type {import("./api.js").Totals | null} */
  totals: null,
  /** @type {import("./api.js").Cluster | null} */
  cluster: null,
  /** @type {Sample[]} */
  history: [],
  /**
   * Each queue's waiting and running jobs, averaged so that lists sorted by it hold still.
   * @type {Map<string, number>}
   */
  load: new Map(),
  /** Whether the first snapshot has come. */
  loaded: false,
  connected: false,
  /** @type {string | null} */
  fault: null,
};

/** @param {Queue} queue */
export function remember(queue) {
  live.queues.set(queue.name, { ...queue, received: now() });
}

/**
 * While the same job waits at the front, the server says nothing and the wait grows.
 * @param {Queue & {received?: number}} queue
 */
export const latency = ({ latency_seconds, received }) =>
  latency_seconds && latency_seconds + (received ? now() - received : 0);

/** @param {{queues: Queue[], removed?: string[], totals?: any, cluster?: any}} update */
function absorb({ queues, removed = [], totals = live.totals, cluster = live.cluster }) {
  queues.forEach(remember);
  for (const name of removed) live.queues.delete(name);
  Object.assign(live, { totals, cluster, loaded: true, connected: true, fault: null });
}

/** @type {Record<string, (data: any) => void>} */
const HANDLERS = {
  snapshot(data) {
    live.queues.clear();
    absorb({ totals: null, cluster: null, ...data });
    if (!live.history.length) sample();
  },
  activity: absorb,
  queue: (data) => remember(data.queue),
  job: () => dispatchEvent(new Event("jobs-changed")),
  fault(data) {
    live.fault = data.error;
  },
};

function sample() {
  if (!live.connected || live.fault) return;
  const time = now();
  const { processed = 0, failed = 0 } = live.totals ?? {};
  live.history = live.history.filter((old) => old.time > time - HISTORY_SECONDS);
  const base = live.history.find((old) => old.time > time - RATE_SECONDS - 0.5);
  /** @type {(value: number, name: "processed" | "failed") => number | undefined} */
  const rate = (value, name) =>
    base && time - base.time > MIN_RATE_SECONDS
      ? Math.max(0, value - base[name]) / (time - base.time)
      : undefined;
  for (const { name, size, busy } of live.queues.values()) {
    live.load.set(name, 0.9 * (live.load.get(name) ?? size + busy) + 0.1 * (size + busy));
  }
  const workers = live.cluster?.workers ?? [];
  live.history.push({
    time,
    processed,
    failed,
    done: rate(processed, "processed"),
    failing: rate(failed, "failed"),
    latency: [...live.queues.values()].reduce((most, queue) => Math.max(most, latency(queue)), 0),
    memory: new Map(workers.map((worker) => [worker.worker_id, worker.memory_bytes ?? 0])),
  });
}

/** @type {EventSource | null} */
let source = null;

function connect() {
  if (source || document.hidden || !may("read_queue")) return;
  source = new EventSource("/api/v1/events");
  for (const [name, handle] of Object.entries(HANDLERS)) {
    source.addEventListener(name, (event) => {
      handle(JSON.parse(event.data));
      redraw();
    });
  }
  source.onerror = async () => {
    disconnect();
    // Leaves for the sign-in page if that is why the stream ended.
    await api("GET", "/user").catch(() => {});
    setTimeout(connect, RECONNECT_MS);
  };
}

function disconnect() {
  source?.close();
  source = null;
  live.connected = false;
  redraw();
}

export function follow() {
  connect();
  document.addEventListener("visibilitychange", () => {
    connect();
    setTimeout(() => document.hidden && disconnect(), HIDDEN_MS);
  });
  setInterval(() => {
    sample();
    redraw();
  }, 1000);
}
