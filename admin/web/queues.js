/** The list of queues, with the selector box. */

import { api, may, url } from "./api.js";
import { h, redraw } from "./dom.js";
import { count, counted, duration, relative } from "./format.js";
import { latency, live, remember } from "./live.js";
import { Remote, badge, button, empty, pager, queueLink, searchBox, table } from "./parts.js";

/** @typedef {import("./api.js").Queue} Queue */

const PAGE_SIZE = 50;

export const IGNORED =
  "A process that serves this queue ignores pauses, limits and blocks. " +
  "Start Sidekiq workers with --reliable-fetch.";

/** @param {Queue} queue */
export const isIgnored = ({ controls_ignored, paused, blocking, limit, process_limit }) =>
  controls_ignored && (paused || blocking || (limit ?? process_limit) !== null);

/** @param {Queue} queue */
export function queueBadges(queue) {
  const until = queue.paused_until ? `, resumes ${relative(queue.paused_until)}` : "";
  const badges = [
    queue.paused && badge(`Paused${until}`, "warn"),
    queue.blocking && badge("Blocking", "violet"),
    isIgnored(queue) && h("span.badge.bad", { title: IGNORED }, "Not obeyed"),
    !queue.served && badge("Unserved", "bad"),
  ];
  if (badges.some(Boolean)) return badges;
  return queue.busy || queue.size ? badge("Active", "good") : badge("Idle", "muted");
}

/** @param {Queue} queue */
export function pauseButton({ name, paused }) {
  const toggle = async () =>
    remember(await api(paused ? "DELETE" : "POST", url`/queues/${name}/pause`));
  return may("pause_queue", name) && button(paused ? "Resume" : "Pause", toggle, { about: name });
}

/** @param {Queue[]} queues */
export const queueTable = (queues) =>
  table(queues, (queue) => queue.name, [
    ["Queue", ".main", ({ name, classification }) => [
      queueLink(name),
      classification && h("span.tag", { title: "Classification" }, classification),
    ]],
    ["State", "", queueBadges],
    ["Urgency", ".minor.faint", (queue) => queue.urgency ?? "–"],
    ["Size", ".number", (queue) => count(queue.size)],
    ["Latency", ".number.minor", (queue) => duration(latency(queue))],
    ["Busy", ".number.minor", ({ busy, limit }) => [
      count(busy),
      limit !== null && h("span.faint", { title: "Limit" }, ` / ${count(limit)}`),
    ]],
    ["", ".actions", pauseButton],
  ]);

/** @param {string} text */
const namesHolding = (text) => [...live.queues.values()].filter(({ name }) => name.includes(text));

/** @returns {import("./parts.js").Page} */
export function queuesPage() {
  const initial = new URLSearchParams(location.hash.split("?")[1]).get("selector") ?? "";
  let selector = initial;
  let first = 0;
  let onlyUnserved = false;
  /** @type {Remote<{queues: Queue[], warnings: string[]}>} */
  const matches = new Remote(() => url`/queues?selector=${selector}`);
  const box = searchBox(
    { "aria-label": "Selector", placeholder: "urgency=high&resource_boundary!=cpu", value: initial },
    (text) => {
      [selector, first] = [text, 0];
      history.replaceState(null, "", text ? url`#/queues?selector=${text}` : "#/queues");
      matches.load();
    },
  );
  /** @param {number} index */
  const goTo = (index) => () => {
    first = index;
    redraw();
  };
  const toggleUnserved = () => {
    onlyUnserved = !onlyUnserved;
    goTo(0)();
  };

  function matching() {
    const found = selector.trim() || !live.loaded ? matches.data?.queues : live.queues.values();
    const queues = [...(found ?? [])].map((queue) => live.queues.get(queue.name) ?? queue);
    return queues.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  function view() {
    const matched = matching();
    const similar = matched.length ? [] : namesHolding(selector.trim());
    const unserved = matched.filter((queue) => !queue.served);
    const shown = onlyUnserved && unserved.length ? unserved : [...matched, ...similar];
    const rows = shown.slice(first, first + PAGE_SIZE);
    const total = counted(Math.max(live.queues.size, matched.length), "queue");
    return h("section.card", {},
      h("header.filter", {}, box()),
      matches.error
        ? h("pre.problem", { role: "alert" }, matches.error)
        : h("p.verdict", { role: "status", key: "verdict" },
          h("span", {}, selector.trim() ? `Matches ${count(matched.length)} of ${total}` : total),
          unserved.length > 0 &&
            h("button.chip.bad", { "aria-pressed": String(onlyUnserved), onclick: toggleUnserved },
              `${count(unserved.length)} that no group serves`),
          h("span", {}, similar.length ? "These have it in their names:" : matches.data?.warnings[0])),
      rows.length ? queueTable(rows) : empty(matches.data ? "No queue matches." : "Loading…"),
      (shown.length > PAGE_SIZE || first > 0) &&
        pager(
          `${count(first + 1)}–${count(first + rows.length)} of ${count(shown.length)}`,
          first > 0 && goTo(first - PAGE_SIZE),
          first + PAGE_SIZE < shown.length && goTo(first + PAGE_SIZE),
        ));
  }
  return { title: "Queues", view };
}
