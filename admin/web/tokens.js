/** Tokens: listing, creating and revoking them. */

import { api, may, url, user } from "./api.js";
import { ask, field, guarded } from "./dialogs.js";
import { h } from "./dom.js";
import { Remote, button, card, empty, moment, table } from "./parts.js";

/**
 * @typedef {{id: string, owner: string, description: string, expires_at: number | null,
 *   grants: import("./api.js").Grant[]}} Token
 */

/** @param {Token} token */
function reach({ grants }) {
  const { boundary, name = "" } = grants[0];
  return `${grants.map((grant) => grant.permission).join(", ")} on ${boundary} ${name}`;
}

/** @param {(token: string) => void} created */
function create(created) {
  const held = new Set(user.grants.map((grant) => grant.permission));
  held.delete("create_token");
  const boundaries = ["instance", "namespace", "queue", "user"];
  const body = [
    field("Description", { name: "description", placeholder: "What it is for" }),
    h("fieldset", {}, h("legend", {}, "Permissions"), [...held].map((value) =>
      h("label.check", {}, h("input", { type: "checkbox", name: "permission", value }), value))),
    h("label.field", {}, "Boundary",
      h("select", { name: "boundary" }, boundaries.map((name) => h("option", {}, name)))),
    field("Name of the namespace or queue", { name: "name" }),
    field("Days it lasts", { name: "days", type: "number", min: 1, value: 30, required: true }),
  ];
  /** @param {FormData} form */
  const submit = async (form) => {
    const answer = await api("POST", "/tokens", {
      description: form.get("description"),
      permissions: form.getAll("permission"),
      boundary: form.get("boundary"),
      name: form.get("name") || null,
      expires_in_seconds: Number(form.get("days")) * 86400,
    });
    created(answer.token);
  };
  return ask({ title: "New token", verb: "Create", body, submit });
}

/** @returns {import("./parts.js").Page} */
export function tokensPage() {
  /** @type {Remote<{tokens: Token[]}>} */
  const fetched = new Remote(() => "/tokens");
  /** @type {string | null} */
  let fresh = null;
  /** @param {string} token */
  const created = (token) => {
    fresh = token;
    fetched.load();
  };
  /** @param {Token} token */
  const revokeButton = ({ id }) =>
    guarded("Revoke", `token ${id}`, "Its streams and sessions end at once.", async () => {
      await api("DELETE", url`/tokens/${id}`);
      await fetched.load();
    });
  /** @param {Token[]} tokens */
  const list = (tokens) =>
    table(tokens, (token) => token.id, [
      ["Token", ".main.wide", (token) => [
        h("span.name", {}, token.description || token.id),
        h("span.detail", { title: reach(token) }, reach(token)),
        h("span.narrow.faint", {}, token.owner),
      ]],
      ["Owner", ".minor", (token) => token.owner],
      ["Expires", ".number.minor", ({ expires_at: end }) => (end ? moment(end) : "never")],
      ["", ".actions", (token) => may("revoke_token") && revokeButton(token)],
    ]);
  return {
    title: "Tokens",
    actions: () =>
      may("create_token") && button("New token…", () => create(created), { style: "primary" }),
    view: () => [
      fresh && card("Copy your new token", h("span", {}, "Shown only once"), h("pre", {}, fresh)),
      h("section.card", {}, fetched.show(({ tokens }) =>
        tokens.length ? list(tokens) : empty("No tokens."))),
    ],
  };
}
