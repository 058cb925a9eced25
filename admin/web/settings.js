/** The settings of sign-in and authorization in force. */

import { h } from "./dom.js";
import { duration } from "./format.js";
import { Remote, aside, card, empty, facts, table } from "./parts.js";

/** @typedef {{email: string, has_password: boolean, permissions: string[]}} ListedUser */

/**
 * A section's values under their keys in the config.
 * @param {Record<string, any>} section
 */
function listed(section) {
  /** @type {(entry: [string, any]) => [string, string | null]} */
  const fact = ([key, value]) => {
    if (key.endsWith("_seconds")) return [key.replace(/_seconds$/, ""), duration(value)];
    if (Array.isArray(value)) return [key, value.join(", ") || "none"];
    return [key, value === null ? null : String(value)];
  };
  return facts(Object.entries(section).map(fact));
}

/** @param {ListedUser[]} users */
const people = (users) =>
  table(users, (user) => user.email, [
    ["Email", ".main.wraps", (user) => h("span.name", {}, user.email)],
    ["Password", ".minor", (user) => (user.has_password ? "set" : "none")],
    ["Permissions", ".main.wide.wraps.faint", (user) => user.permissions.join(", ") || "none"],
  ]);

/** @type {(title: string, key: string, section: object | null) => HTMLElement} */
const sectionCard = (title, key, section) =>
  card(title, aside(section ? key : "off"), section && listed(section));

/** @returns {import("./parts.js").Page} */
export function settingsPage() {
  /** @type {Remote<Record<string, any>>} */
  const fetched = new Remote(() => "/settings");
  const view = () =>
    fetched.show(({ users, smartcard, ldap, external_authorization: policy, ...own }) => [
      h("p.faint", {}, "These are in force on this server. To change one, edit cluster.toml."),
      sectionCard("Sign-in", "[admin]", own),
      card("People", aside("[[admin.user]]"), users.length ? people(users) : empty("None listed.")),
      sectionCard("Smart cards", "[admin.smartcard]", smartcard),
      ldap.length === 0 && sectionCard("LDAP", "", null),
      ldap.map((/** @type {{provider: string}} */ server) =>
        sectionCard(`LDAP: ${server.provider}`, "[admin.ldap]", server)),
      sectionCard("External authorization", "[admin.external_authorization]", policy),
    ]);
  return { title: "Settings", view };
}
